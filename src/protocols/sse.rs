//! Server-sent events (SSE): splitting a stream into events, reading and writing their data, and
//! deciding which are worth parsing.

use std::borrow::Cow;

use memchr::memmem::Finder;

use crate::json::Json;

pub const MAX_EVENT_BYTES: usize = 32 << 20;
const TYPICAL_EVENT_BYTES: usize = 256;

/// Finds the blank line that ends an event. Scans each byte once, however the stream is split into
/// chunks.
#[derive(Default)]
pub struct EventBoundary {
    scanned: usize,
    line_start: usize,
    lines_end_in_cr: bool,
}

impl EventBoundary {
    /// Returns the length of the first event in `pending`, once it is complete. Until then, each
    /// call must pass the previous call's bytes plus any new ones.
    pub fn find(&mut self, pending: &[u8]) -> Option<usize> {
        while let Some(found) = memchr::memchr2(b'\n', b'\r', &pending[self.scanned..]) {
            let at = self.scanned + found;
            let is_blank = at == self.line_start;
            let next_line = match &pending[at..] {
                [b'\r', b'\n', ..] => at + 2,
                // This may be the first half of a CRLF, unless the event's lines end in bare CRs.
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
    out.reserve(TYPICAL_EVENT_BYTES);
    out.push_str("data: ");
    data.write(out);
    out.push_str("\n\n");
}

/// Returns the length of the event's last non-empty string whose key ends in one of `names`.
/// Searches the bytes without parsing them, which is enough for an estimate.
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

/// A substring test for events that may hold usage, an ending or an error. Most events don't match,
/// and are forwarded unparsed.
pub struct EventFilter(Vec<Finder<'static>>);

impl EventFilter {
    pub fn new(needles: &[&'static str]) -> Self {
        Self(needles.iter().map(|needle| Finder::new(*needle)).collect())
    }

    pub fn matches(&self, event: &[u8]) -> bool {
        self.0.iter().any(|finder| {
            let mut rest = event;
            while let Some(at) = finder.find(rest) {
                rest = &rest[at + finder.needle().len()..];
                // Every OpenAI chunk has `"usage":null` and `"finish_reason":null`, so skip nulls.
                if !rest.starts_with(b":null") && !rest.starts_with(b": null") {
                    return true;
                }
            }
            false
        })
    }
}
