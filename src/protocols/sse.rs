//! Server-sent events: where one ends, what data it holds, and whether it is worth parsing.

use std::borrow::Cow;

use memchr::memmem::Finder;

use crate::json::Json;

pub const MAX_EVENT_BYTES: usize = 32 << 20;
const USUAL_EVENT_BYTES: usize = 256;

/// Finds the blank line that ends an event, looking at each byte once however it is cut.
#[derive(Default)]
pub struct Boundary {
    scanned: usize,
    line_start: usize,
    lines_end_in_cr: bool,
}

impl Boundary {
    /// The length of the event that `pending` starts with, once it is whole. Until then, each call
    /// must pass the same bytes and more.
    pub fn find(&mut self, pending: &[u8]) -> Option<usize> {
        while let Some(found) = memchr::memchr2(b'\n', b'\r', &pending[self.scanned..]) {
            let at = self.scanned + found;
            let is_blank = at == self.line_start;
            let next_line = match &pending[at..] {
                [b'\r', b'\n', ..] => at + 2,
                // Half of a CRLF, unless this event has shown that it uses bare CRs.
                [b'\r'] if !(is_blank && self.lines_end_in_cr) => {
                    self.scanned = at;
                    return None;
                }
                _ => at + 1,
            };
            if is_blank {
                *self = Self::default();
                return Some(next_line);
            }
            *self = Self {
                scanned: next_line,
                line_start: next_line,
                lines_end_in_cr: pending[next_line - 1] == b'\r',
            };
        }
        self.scanned = pending.len();
        None
    }
}

/// An event's `data` lines, joined.
pub fn data(event: &[u8]) -> Cow<'_, [u8]> {
    let mut lines = event
        .split(|&byte| byte == b'\n' || byte == b'\r')
        .filter_map(|line| line.strip_prefix(b"data:"))
        .map(|value| value.strip_prefix(b" ").unwrap_or(value));
    let mut data = Cow::Borrowed(lines.next().unwrap_or_default());
    for line in lines {
        data.to_mut().push(b'\n');
        data.to_mut().extend_from_slice(line);
    }
    data
}

/// Whether the event is named `error`, whatever its data.
pub fn is_error(event: &[u8]) -> bool {
    event.starts_with(b"event: error") || event.starts_with(b"event:error")
}

pub fn write(out: &mut String, name: Option<&str>, data: &Json<'_>) {
    if let Some(name) = name {
        out.extend(["event: ", name, "\n"]);
    }
    out.reserve(USUAL_EVENT_BYTES);
    out.push_str("data: ");
    data.write(out);
    out.push_str("\n\n");
}

/// The length of the event's last string whose member's name ends in one of `names`, and that is not
/// empty. It goes by the look of the bytes, which is enough for an estimate.
pub fn text_length(event: &[u8], names: &[&str]) -> Option<usize> {
    memchr::memrchr_iter(b':', event).find_map(|colon| {
        let text = event[colon + 1..].trim_ascii_start().strip_prefix(b"\"")?;
        let name = event[..colon].strip_suffix(b"\"")?;
        names
            .iter()
            .find(|known| name.ends_with(known.as_bytes()))?;
        let end = memchr::memchr_iter(b'"', text).find(|&at| !text[..at].ends_with(b"\\"));
        end.filter(|&length| length > 0)
    })
}

/// Bytes without which an event can hold no usage, ending or error. Most events have none, and
/// pass unparsed.
pub struct Clues(Vec<Finder<'static>>);

impl Clues {
    pub fn new(needles: &[&'static str]) -> Self {
        Self(needles.iter().map(|needle| Finder::new(*needle)).collect())
    }

    pub fn appear_in(&self, event: &[u8]) -> bool {
        self.0.iter().any(|finder| {
            let mut rest = event;
            while let Some(at) = finder.find(rest) {
                rest = &rest[at + finder.needle().len()..];
                // Every chunk of OpenAI's has `"usage":null` and `"finish_reason":null`.
                if !rest.starts_with(b":null") && !rest.starts_with(b": null") {
                    return true;
                }
            }
            false
        })
    }
}
