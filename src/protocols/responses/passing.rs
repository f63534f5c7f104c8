//! Follows an answer that passes through: its usage, its ending and its errors.

use std::sync::LazyLock;

use crate::json;
use crate::protocols::chat;
use crate::protocols::sse::Clues;
use crate::protocols::stream::{Kind, StreamProgress, Tally};

pub static CLUES: LazyLock<Clues> = LazyLock::new(|| Clues::new(&["\"response\"", "\"error\""]));

pub const TEXT_MEMBERS: &[&str] = &["delta"];

pub fn read_event(data: &[u8], tally: &mut Tally) -> Kind {
    let (mut event_type, mut usage, mut failed) = (None, None, false);
    let read = json::each_member(data, |name, value| match name {
        "type" => event_type = value.as_str(),
        "response" => usage = value.get("usage").and_then(chat::read_usage),
        "error" => failed = !value.is_null(),
        _ => {}
    });
    if read.is_err() {
        return Kind::Other;
    }
    tally.usage = usage.or(tally.usage);
    match event_type.as_deref() {
        Some("error" | "response.failed") => return Kind::Error,
        None if failed => return Kind::Error,
        Some("response.completed" | "response.incomplete" | "response.done") => {
            tally.reach(StreamProgress::Done);
        }
        _ => {}
    }
    Kind::Other
}
