//! Relays a stream of events, as they are or translated.
//!
//! The provider is read only when the client can take more, and all the events that are ready go
//! out in one write. A stream that can't be finished ends with an error event.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;
use http_body::{Body, Frame};

use super::{Relay, explain, unreachable};
use crate::auth::PrincipalCancelled;
use crate::http_client::{HttpError, ResponseBody};
use crate::pipeline::meter::Meter;
use crate::protocols::{EventReader, MAX_EVENT_BYTES, StreamProgress};
use crate::sync::{IdleTimeout, MemoryLease};
use crate::types::ApiError;

const MAX_BATCH_BYTES: usize = 64 << 10;
const KEEP_ALIVE: Bytes = Bytes::from_static(b": keep-alive\n\n");
/// After the last event, how long to wait for the close that would let the connection be reused.
const GRACE: Duration = Duration::from_secs(1);

pub struct EventRelay<R: EventReader> {
    reader: R,
    /// `None` once the stream has ended.
    source: Option<ResponseBody>,
    /// `None` once the request is counted. That is before the client sees the last event.
    meter: Option<Box<Meter>>,
    cutoff: PrincipalCancelled,
    provider_silence: IdleTimeout,
    client_silence: IdleTimeout,
    /// Covers the event that is still arriving.
    lease: MemoryLease,
    owes_keep_alive: bool,
    has_output: bool,
}

/// Why the provider is no longer read.
enum Stop {
    Closed,
    Failed(HttpError),
    EventTooLarge,
    Refused(ApiError),
}

impl<R: EventReader> EventRelay<R> {
    pub fn new(relay: &Relay, source: ResponseBody, reader: R, mut meter: Box<Meter>) -> Self {
        meter.note_streaming();
        Self {
            reader,
            source: Some(source),
            cutoff: meter.permit().until_cut_off(),
            meter: Some(meter),
            provider_silence: IdleTimeout::new(relay.idle),
            client_silence: IdleTimeout::new(relay.keep_alive),
            lease: relay.allowance.lease(),
            owes_keep_alive: relay.owes_keep_alive,
            has_output: false,
        }
    }

    /// Reads what the provider has sent, up to a batch.
    fn read(&mut self, cx: &mut Context<'_>) -> Option<Stop> {
        let source = self.source.as_mut()?;
        if let Poll::Ready(reason) = Pin::new(&mut self.cutoff).poll(cx) {
            return Some(Stop::Refused(reason.into()));
        }
        while self.reader.whole_bytes() < MAX_BATCH_BYTES {
            let chunk = source.poll_chunk(cx);
            match self.provider_silence.limit(cx, chunk) {
                Poll::Pending => break,
                Poll::Ready(None) => return Some(Stop::Failed(HttpError::Timeout)),
                Poll::Ready(Some(None)) => return Some(Stop::Closed),
                Poll::Ready(Some(Some(Err(failure)))) => return Some(Stop::Failed(failure)),
                Poll::Ready(Some(Some(Ok(chunk)))) => self.reader.push(&chunk),
            }
            if let (false, Some(meter)) = (self.has_output, &mut self.meter) {
                meter.note_first_byte();
                self.has_output = self.reader.has_output();
                if self.has_output {
                    meter.note_output();
                }
            }
            if self.reader.partial_bytes() > MAX_EVENT_BYTES {
                return Some(Stop::EventTooLarge);
            }
            if !self.lease.resize(self.reader.partial_bytes()) {
                return Some(Stop::Refused(ApiError::Overloaded));
            }
        }
        None
    }

    fn stop(&mut self, why: Stop) {
        self.source = None;
        let is_whole = matches!(why, Stop::Closed) && self.reader.close();
        let Some(mut meter) = self.take_meter() else {
            return;
        };
        let error = match (self.reader.progress(), why) {
            // The provider's own error event has said it all.
            (StreamProgress::Failed, _) => return meter.failed_in_stream(),
            (StreamProgress::Done, _) => return meter.answered(StatusCode::OK),
            (_, Stop::Closed) if is_whole => return meter.answered(StatusCode::OK),
            (_, Stop::Closed) => {
                explain(HttpError::Lost("the stream has no end".into()), &mut meter)
            }
            (_, Stop::Failed(failure)) => explain(failure, &mut meter),
            (_, Stop::EventTooLarge) => unreachable(&meter, "sent an event of over 32 MiB"),
            (_, Stop::Refused(error)) => error,
        };
        meter.failed(&error);
        self.reader.fail(&error);
    }

    fn take_meter(&mut self) -> Option<Box<Meter>> {
        let mut meter = self.meter.take()?;
        meter.observed.reported = self.reader.usage();
        meter.observed.unreported_output = self.reader.unreported_output();
        // The count that follows a finish reason is the last.
        meter.observed.is_complete = self.reader.progress() == StreamProgress::Finished
            && self.reader.unreported_output() == 0;
        Some(meter)
    }

    fn poll_bytes(&mut self, cx: &mut Context<'_>) -> Poll<Option<Bytes>> {
        let had_ended = self.reader.progress() >= StreamProgress::Done;
        if let Some(why) = self.read(cx) {
            self.stop(why);
        } else if !had_ended && self.reader.progress() >= StreamProgress::Done {
            self.provider_silence = IdleTimeout::new(GRACE);
            // After an error, usage may still come.
            if self.reader.progress() == StreamProgress::Done
                && let Some(mut meter) = self.take_meter()
            {
                meter.answered(StatusCode::OK);
            }
            // So that the new timer is started.
            cx.waker().wake_by_ref();
        }
        if let Some(events) = self.reader.take() {
            self.client_silence.reset();
            return Poll::Ready(Some(events));
        }
        if self.source.is_none() {
            return Poll::Ready(None);
        }
        if !std::mem::take(&mut self.owes_keep_alive) {
            ready!(self.client_silence.poll_elapsed(cx));
        }
        self.client_silence.reset();
        Poll::Ready(Some(KEEP_ALIVE))
    }
}

impl<R: EventReader> Body for EventRelay<R> {
    type Data = Bytes;
    type Error = ApiError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, ApiError>>> {
        (self.poll_bytes(cx)).map(|bytes| bytes.map(Frame::data).map(Ok))
    }
}

impl<R: EventReader> Drop for EventRelay<R> {
    fn drop(&mut self) {
        // The client has hung up, unless it did so on the provider's error.
        if let (StreamProgress::Failed, Some(mut meter)) =
            (self.reader.progress(), self.take_meter())
        {
            meter.failed_in_stream();
        }
    }
}
