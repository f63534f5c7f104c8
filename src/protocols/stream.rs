//! Follows a stream that passes through: lets whole events go, and learns from them how far the
//! answer has come and what it has used.

use std::mem;
use std::sync::Arc;

use bytes::Bytes;

use super::sse::{self, Boundary};
use super::{Format, Usage, chat, media, messages, responses};
use crate::secret::Redactor;
use crate::types::ApiError;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum StreamProgress {
    #[default]
    Open,
    /// There is a finish reason, so a clean close would leave the answer whole.
    Finished,
    /// The dialect's last event has come.
    Done,
    /// The provider has sent an error event.
    Failed,
}

#[derive(Default)]
pub struct Tally {
    pub usage: Option<Usage>,
    /// How many the request asked for. Each has a finish reason of its own.
    pub answers: u64,
    pub finish_reasons: u64,
    progress: StreamProgress,
}

impl Tally {
    pub fn reach(&mut self, progress: StreamProgress) {
        self.progress = self.progress.max(progress);
    }
}

/// The kinds of event that do not pass as they are.
pub enum Kind {
    UsageOnly,
    Error,
    Other,
}

/// Takes a provider's stream in whatever pieces it comes, and gives a client's.
pub trait EventReader: Send + Unpin + 'static {
    fn push(&mut self, chunk: &[u8]);

    /// The provider closed cleanly. Returns whether it had said all that it meant to.
    fn close(&mut self) -> bool;

    /// Ends the client's stream with `error`, after the events that are whole.
    fn fail(&mut self, error: &ApiError);

    /// The whole events that have come since the last call.
    fn take(&mut self) -> Option<Bytes>;

    fn whole_bytes(&self) -> usize;

    /// The size of what it has to keep, such as the event that is still arriving.
    fn partial_bytes(&self) -> usize;

    fn progress(&self) -> StreamProgress;

    fn usage(&self) -> Option<Usage>;

    /// The events with text, and the bytes of it, since usage was last reported.
    fn unreported(&self) -> (u64, usize);

    fn has_output(&self) -> bool {
        self.unreported().0 > 0 || self.usage().is_some_and(|usage| usage.output > 0)
    }

    /// Roughly how many tokens have passed that [`Self::usage`] does not count.
    fn unreported_output(&self) -> u64 {
        let (deltas, text_bytes) = self.unreported();
        deltas.max(Usage::estimate_tokens(text_bytes))
    }
}

pub struct PassthroughReader {
    format: Format,
    /// The gateway asked for the usage chunk, so the client does not expect it.
    withholds_usage: bool,
    redactor: Arc<Redactor>,
    /// Whole events up to `whole`, then the start of the next.
    buffer: Vec<u8>,
    whole: usize,
    boundary: Boundary,
    tally: Tally,
    deltas: u64,
    text_bytes: usize,
}

impl PassthroughReader {
    pub fn new(
        format: Format,
        answers: u64,
        withholds_usage: bool,
        redactor: Arc<Redactor>,
    ) -> Self {
        Self {
            format,
            withholds_usage,
            redactor,
            buffer: Vec::new(),
            whole: 0,
            boundary: Boundary::default(),
            tally: Tally {
                answers: answers.max(1),
                ..Tally::default()
            },
            deltas: 0,
            text_bytes: 0,
        }
    }

    fn accept(&mut self, length: usize) {
        let span = self.whole..self.whole + length;
        let replacement = match self.read(span.clone()) {
            Kind::UsageOnly if self.withholds_usage => Vec::new(),
            Kind::Error => {
                self.tally.reach(StreamProgress::Failed);
                self.redactor.redact(&self.buffer[span.clone()]).into()
            }
            _ => {
                self.whole = span.end;
                return;
            }
        };
        self.whole += replacement.len();
        self.buffer.splice(span, replacement);
    }

    fn read(&mut self, span: std::ops::Range<usize>) -> Kind {
        let event = &self.buffer[span];
        let (clues, text_members, read_event): (_, _, fn(&[u8], &mut Tally) -> Kind) =
            match self.format {
                Format::Chat => (&chat::CLUES, chat::TEXT_MEMBERS, chat::read_event),
                Format::Responses => (
                    &responses::CLUES,
                    responses::TEXT_MEMBERS,
                    responses::read_event,
                ),
                Format::Messages => (
                    &messages::CLUES,
                    messages::TEXT_MEMBERS,
                    messages::read_event,
                ),
                Format::Media => (&media::CLUES, &[][..], media::read_event),
            };
        if sse::is_error(event) {
            return Kind::Error;
        }
        if !clues.appear_in(event) {
            if let Some(length) = sse::text_length(event, text_members) {
                self.deltas += 1;
                self.text_bytes += length;
            }
            return Kind::Other;
        }
        let before = self.tally.usage;
        let kind = read_event(&sse::data(event), &mut self.tally);
        if self.tally.usage != before {
            (self.deltas, self.text_bytes) = (0, 0);
        }
        kind
    }
}

impl EventReader for PassthroughReader {
    fn push(&mut self, chunk: &[u8]) {
        self.buffer.extend_from_slice(chunk);
        while let Some(length) = self.boundary.find(&self.buffer[self.whole..]) {
            self.accept(length);
        }
    }

    fn close(&mut self) -> bool {
        // Some servers leave out the last blank line. Half an event is another matter.
        let rest = &self.buffer[self.whole..];
        let data = sse::data(rest);
        let is_intact = matches!(data.trim_ascii(), b"" | b"[DONE]")
            || crate::json::each_member(&data, |_, _| {}).is_ok();
        if !is_intact {
            return self.progress() >= StreamProgress::Done;
        }
        let whole = self.whole;
        self.accept(rest.len());
        let is_complete = self.format == Format::Media || self.progress() > StreamProgress::Open;
        if !is_complete {
            self.whole = whole;
        }
        is_complete
    }

    fn take(&mut self) -> Option<Bytes> {
        if self.whole == 0 {
            return None;
        }
        let partial = self.buffer.split_off(mem::take(&mut self.whole));
        Some(mem::replace(&mut self.buffer, partial).into())
    }

    fn whole_bytes(&self) -> usize {
        self.whole
    }

    fn partial_bytes(&self) -> usize {
        self.buffer.len() - self.whole
    }

    fn progress(&self) -> StreamProgress {
        self.tally.progress
    }

    fn usage(&self) -> Option<Usage> {
        self.tally.usage
    }

    fn unreported(&self) -> (u64, usize) {
        (self.deltas, self.text_bytes)
    }

    fn fail(&mut self, error: &ApiError) {
        self.buffer.truncate(self.whole);
        self.buffer.extend(self.format.error_event(error).bytes());
        self.whole = self.buffer.len();
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const TEXT: &str = r#"data: {"choices":[{"delta":{"content":"é \"usage\": [DONE]"}}]}"#;
    const FINISH: &str = r#"data: {"choices":[{"finish_reason":"stop"}],"usage":null}"#;
    const USAGE: &str = r#"data: {"choices":[],"usage":{"prompt_tokens":3,"completion_tokens":5}}"#;

    fn stream(events: &[&str], newline: &str) -> Vec<u8> {
        let events = events.iter().map(|e| format!("{e}{newline}{newline}"));
        events.collect::<String>().into_bytes()
    }

    fn newlines() -> impl Strategy<Value = &'static str> {
        prop::sample::select(["\n", "\r\n", "\r"].as_slice())
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn a_stream_reads_the_same_however_it_is_cut(newline in newlines(), size in 1..90_usize) {
            let mut reader = PassthroughReader::new(Format::Chat, 1, true, Arc::default());
            let mut passed = Vec::new();
            let sent = stream(&[": hello", TEXT, FINISH, USAGE, "data: [DONE]"], newline);
            for chunk in sent.chunks(size) {
                reader.push(chunk);
                passed.extend(reader.take().unwrap_or_default());
                prop_assert!(passed.is_empty() || passed.ends_with(newline.repeat(2).as_bytes()));
            }
            prop_assert_eq!(passed, stream(&[": hello", TEXT, FINISH, "data: [DONE]"], newline));
            prop_assert_eq!(reader.progress(), StreamProgress::Done);
            prop_assert_eq!(reader.usage(), Some(Usage { input: 3, output: 5, ..Usage::default() }));
        }

        #[test]
        fn a_stream_that_stops_before_its_finish_reason_is_never_whole(
            newline in newlines(),
            cut: prop::sample::Index,
        ) {
            let mut reader = PassthroughReader::new(Format::Chat, 1, false, Arc::default());
            let sent = [stream(&[TEXT, TEXT], newline), FINISH.into()].concat();
            reader.push(&sent[..cut.index(sent.len())]);
            prop_assert!(!reader.close());
            let passed = reader.take().unwrap_or_default();
            prop_assert!(passed.is_empty() || passed.ends_with(newline.repeat(2).as_bytes()));
        }
    }
}
