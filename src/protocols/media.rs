//! Streams of images and audio. They report usage in their last event, if at all.

use std::sync::LazyLock;

use super::chat;
use super::sse::Clues;
use super::stream::{Kind, Tally};
use crate::json;

pub static CLUES: LazyLock<Clues> = LazyLock::new(|| Clues::new(&["\"usage\"", "\"error\""]));

pub fn read_event(data: &[u8], tally: &mut Tally) -> Kind {
    let mut kind = Kind::Other;
    let _ = json::each_member(data, |name, value| match name {
        "error" if !value.is_null() => kind = Kind::Error,
        _ => chat::read_member_usage(name, value, &mut tally.usage),
    });
    kind
}
