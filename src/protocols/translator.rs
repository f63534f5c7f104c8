//! Turns a provider's answer into the client's dialect, whatever the sizes of the reads.

use std::mem;
use std::sync::Arc;

use bytes::Bytes;

use super::converse::frames;
use super::gemini::embeddings::Embedding;
use super::neutral::{DecodeError, Reader, ResponseBuilder};
use super::sse::{self, Boundary};
use super::{Dialect, EventReader, ProviderError, ResponseTranslation, StreamProgress, Usage};
use crate::json;
use crate::secret::Redactor;
use crate::types::ApiError;

const NOT_JSON: DecodeError = DecodeError::Malformed("sent something that is not JSON");

/// How an answer is wrapped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Framing {
    /// One document.
    Json,
    Events,
    AwsFrames,
}

pub struct Translator {
    framing: Framing,
    /// Whether `[DONE]` is how its provider ends.
    heeds_done: bool,
    reader: Box<dyn Reader>,
    sink: ResponseBuilder,
    embedding: Option<(Embedding, String)>,
    /// The start of an event that is still arriving.
    pending: Vec<u8>,
    boundary: Boundary,
    /// Set once the client has been given an ending.
    ending: Option<StreamProgress>,
    provider: Arc<str>,
    redactor: Arc<Redactor>,
}

impl Translator {
    pub fn new(
        mut way_back: ResponseTranslation,
        framing: Framing,
        provider: Arc<str>,
        redactor: Arc<Redactor>,
    ) -> Self {
        Self {
            framing,
            heeds_done: way_back.provider == Dialect::Chat,
            reader: way_back.reader(),
            embedding: (way_back.embedding.take()).map(|it| (it, way_back.model.clone())),
            sink: way_back.into_sink(),
            pending: Vec::new(),
            boundary: Boundary::default(),
            ending: None,
            provider,
            redactor,
        }
    }

    /// For an answer that has all come. Its usage is known afterwards, even if it is an error.
    pub fn whole(&mut self, answer: &[u8]) -> Result<Bytes, ApiError> {
        let outcome = match self.framing {
            Framing::Json => self.read_document(answer),
            _ => self.feed(answer).and_then(|()| self.read_the_rest()),
        };
        match outcome {
            Ok(()) if self.ending.is_some() => Ok(mem::take(&mut self.sink.out).into()),
            Ok(()) => Err(self.explain(DecodeError::NOT_AN_ANSWER)),
            Err(trouble) => Err(self.explain(trouble)),
        }
    }

    fn read_document(&mut self, answer: &[u8]) -> Result<(), DecodeError> {
        let answer = json::parse(answer).or(Err(NOT_JSON))?;
        if let Some((embedding, model)) = &self.embedding {
            let (written, usage) = embedding.write_answer(answer, model)?;
            self.sink.report(usage);
            (self.sink.out, self.ending) = (written, Some(StreamProgress::Done));
            return Ok(());
        }
        self.reader.whole(answer, &mut self.sink)?;
        self.end_if(self.sink.is_done || self.sink.finish.is_some())
    }

    fn feed(&mut self, chunk: &[u8]) -> Result<(), DecodeError> {
        // Most reads end where an event does, and then nothing is copied.
        if self.pending.is_empty() {
            let read = self.read_events(chunk)?;
            self.pending.extend_from_slice(&chunk[read..]);
            return Ok(());
        }
        let mut pending = mem::take(&mut self.pending);
        pending.extend_from_slice(chunk);
        let read = self.read_events(&pending)?;
        self.pending = if read == 0 {
            pending
        } else {
            pending.split_off(read)
        };
        Ok(())
    }

    /// Gives the length of those that are whole.
    fn read_events(&mut self, bytes: &[u8]) -> Result<usize, DecodeError> {
        let mut rest = bytes;
        while self.ending.is_none() {
            let length = match self.framing {
                Framing::AwsFrames => frames::length(rest)?,
                _ => self.boundary.find(rest),
            };
            let Some(length) = length else {
                return Ok(bytes.len() - rest.len());
            };
            self.read_event(rest.split_off(..length).unwrap_or_default())?;
        }
        Ok(bytes.len())
    }

    fn read_event(&mut self, event: &[u8]) -> Result<(), DecodeError> {
        if self.framing == Framing::AwsFrames {
            let frame = frames::read(event)?;
            return self.read_data(&frame.name, &frame.payload);
        }
        match sse::data(event).trim_ascii() {
            error if sse::is_error(event) => Err(DecodeError::Reported {
                error: String::from_utf8_lossy(error).into(),
                status: None,
            }),
            // Gemini breaks off with an error that is no event.
            b"" if event.trim_ascii_start().starts_with(b"{") => self.read_data("", event),
            b"" => Ok(()),
            b"[DONE]" => {
                self.end_if(self.sink.finish.is_some() || self.heeds_done && self.sink.has_started)
            }
            data => self.read_data("", data),
        }
    }

    fn read_data(&mut self, name: &str, data: &[u8]) -> Result<(), DecodeError> {
        let data = json::parse(data).or(Err(NOT_JSON))?;
        self.reader.event(name, data, &mut self.sink)?;
        self.end_if(self.sink.is_done)
    }

    /// Some servers leave out the last blank line. Half an event is another matter.
    fn read_the_rest(&mut self) -> Result<(), DecodeError> {
        let rest = mem::take(&mut self.pending);
        if !rest.is_empty() && self.ending.is_none() {
            if self.framing == Framing::AwsFrames {
                return Ok(());
            }
            match self.read_event(&rest) {
                Err(trouble) if trouble == NOT_JSON => return Ok(()),
                outcome => outcome?,
            }
        }
        self.end_if(self.sink.finish.is_some())
    }

    fn end_if(&mut self, is_over: bool) -> Result<(), DecodeError> {
        if is_over && self.ending.is_none() {
            self.sink.end()?;
            self.ending = Some(StreamProgress::Done);
        }
        Ok(())
    }

    fn explain(&self, trouble: DecodeError) -> ApiError {
        match trouble {
            DecodeError::Reported { error, status } => ProviderError::in_an_answer(
                &self.redactor.redact(error.as_bytes()),
                status,
                &self.provider,
            ),
            DecodeError::Malformed(what) => {
                let provider = self.provider.to_string();
                ApiError::Unreachable { provider, what }
            }
        }
    }

    fn pass_on(&mut self, outcome: Result<(), DecodeError>) {
        if let Err(trouble) = outcome {
            self.fail(&self.explain(trouble));
        }
    }
}

impl EventReader for Translator {
    fn push(&mut self, chunk: &[u8]) {
        let outcome = self.feed(chunk);
        self.pass_on(outcome);
    }

    fn close(&mut self) -> bool {
        let outcome = self.read_the_rest();
        self.pass_on(outcome);
        self.ending.is_some()
    }

    fn fail(&mut self, error: &ApiError) {
        self.sink.fail(error);
        self.ending = Some(StreamProgress::Failed);
    }

    fn take(&mut self) -> Option<Bytes> {
        (!self.sink.out.is_empty()).then(|| mem::take(&mut self.sink.out).into())
    }

    fn whole_bytes(&self) -> usize {
        self.sink.out.len()
    }

    fn partial_bytes(&self) -> usize {
        self.pending.len() + self.sink.kept_bytes
    }

    fn progress(&self) -> StreamProgress {
        let so_far = self
            .sink
            .finish
            .map_or(StreamProgress::Open, |_| StreamProgress::Finished);
        self.ending.unwrap_or(so_far)
    }

    fn usage(&self) -> Option<Usage> {
        self.sink.usage()
    }

    fn unreported(&self) -> (u64, usize) {
        self.sink.unreported
    }

    fn has_output(&self) -> bool {
        self.sink.has_output()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::protocols::Format;
    use crate::protocols::fuzz::translator;

    proptest! {
        #![proptest_config(crate::testing::seeded(1024))]

        #[test]
        fn a_stream_ends_well_only_if_it_is_whole_however_it_is_cut(size in 1..80_usize, cut in 0..400_usize) {
            let sent = concat!(
                "data: {\"choices\":[{\"delta\":{\"content\":\"日本\"}}]}\r\n\r\n: ping\n\n",
                "data: {\"choices\":[{\"delta\":{\"content\":\"語\"},\"finish_reason\":\"stop\"}]}",
            );
            let mut translator = translator(Format::Responses, Dialect::Chat, true, Framing::Events);
            sent.as_bytes()[..cut.min(sent.len())].chunks(size).for_each(|chunk| translator.push(chunk));
            prop_assert_eq!(translator.close(), cut >= sent.len());
            let events = translator.take().unwrap_or_default();
            prop_assert_eq!(str::from_utf8(&events).unwrap().contains("日本語"), cut >= sent.len());
        }
    }
}
