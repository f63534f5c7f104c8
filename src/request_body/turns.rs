//! A request's conversation. Most of an agent's is tools' calls and results, which routing has no
//! need to read, so a turn is parsed only when it is asked for.

use std::sync::LazyLock;

use memchr::memmem::Finder;

use super::{Layout, RequestBody};
use crate::json::Value;
use crate::protocols::transcript::{self, Turn};

impl RequestBody {
    /// In order, the system prompt first.
    pub fn turns(&self) -> impl DoubleEndedIterator<Item = Turn<'_>> {
        self.turns_where(|_| true)
    }

    pub fn turns_of(&self, roles: &[&str]) -> impl DoubleEndedIterator<Item = Turn<'_>> {
        let is_wanted = |role: &[u8]| roles.iter().any(|wanted| wanted.as_bytes() == role);
        self.turns_where(move |message| plain_role(message).is_none_or(is_wanted))
            .filter(|turn| roles.contains(&&*turn.role))
    }

    fn turns_where(
        &self,
        may_be_wanted: impl Fn(&[u8]) -> bool,
    ) -> impl DoubleEndedIterator<Item = Turn<'_>> {
        let mut spans = Vec::new();
        if let Layout::Json(layout) = &self.layout {
            for (field, span) in transcript::FIELDS
                .iter()
                .filter_map(|it| Some((*it, layout.span_of(it)?)))
            {
                if matches!(field, "messages" | "input") && self.bytes[span.start] == b'[' {
                    spans.extend(
                        layout
                            .elements_in(&self.bytes, span)
                            .into_iter()
                            .map(|it| (None, it)),
                    );
                } else {
                    spans.push((Some(field), span));
                }
            }
        }
        spans
            .into_iter()
            .filter_map(move |(field, span)| match field {
                Some(field) => Turn::of_field(field, Value::at(&self.bytes, span)?),
                None if may_be_wanted(&self.bytes[span.clone()]) => {
                    Turn::of_message(Value::at(&self.bytes, span)?)
                }
                None => None,
            })
    }
}

/// By the look of the bytes. Inside a string, the quotes would be escaped.
fn plain_role(message: &[u8]) -> Option<&[u8]> {
    static ROLE: LazyLock<Finder> = LazyLock::new(|| Finder::new("\"role\""));
    // Clients write it first, or after the content and before a short id.
    let in_tail = || {
        let tail = message
            .len()
            .checked_sub(96)
            .filter(|_| message.ends_with(b"\"}"))?;
        Some(tail + ROLE.find(&message[tail..])?)
    };
    let is_first = message
        .get(1..)
        .is_some_and(|it| it.starts_with(ROLE.needle()));
    let at = (is_first.then_some(1).or_else(in_tail)).or_else(|| ROLE.find(message))?;
    let after = message[at + ROLE.needle().len()..].trim_ascii_start();
    let role = after
        .strip_prefix(b":")?
        .trim_ascii_start()
        .strip_prefix(b"\"")?;
    role.split(|&byte| byte == b'"')
        .next()
        .filter(|role| !role.contains(&b'\\'))
}
