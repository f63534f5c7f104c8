//! Relays a stream of events, passed through or translated.
//!
//! The provider is read only when the client can take more, and all the events that are ready go
//! out in one write. A stream that can't be finished ends with an error event.

use std::mem;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;
use http_body::{Body, Frame};

use super::Relay;
use crate::auth::PrincipalCancelled;
use crate::http_client::{HttpError, ResponseBody};
use crate::pipeline::ending::AttemptError;
use crate::pipeline::usage_guard::UsageGuard;
use crate::protocols::{EventReader, MAX_EVENT_BYTES, StreamProgress};
use crate::sync::{IdleTimeout, MemoryLease};
use crate::types::ApiError;

const MAX_BATCH_BYTES: usize = 64 << 10;
/// After the last event, how long to wait for the end of the body, which lets the connection be
/// reused.
const END_OF_BODY_TIMEOUT: Duration = Duration::from_secs(1);

pub struct EventRelay<R: EventReader> {
    reader: R,
    /// `None` once the stream has ended.
    source: Option<ResponseBody>,
    /// `None` once the request is settled, which is before the client sees the last event.
    guard: Option<Box<UsageGuard>>,
    cancelled: PrincipalCancelled,
    provider_idle: IdleTimeout,
    /// Elapses when a keep-alive is due.
    client_idle: IdleTimeout,
    keep_alive: &'static [u8],
    is_keep_alive_due: bool,
    /// Accounts for the event that is still arriving.
    memory: MemoryLease,
    has_output: bool,
}

/// Why the provider is no longer read.
enum StreamEnd {
    Closed,
    Failed(HttpError),
    EventTooLarge,
    /// The gateway ends the stream: its key was revoked, or memory ran out.
    Aborted(ApiError),
}

impl<R: EventReader> EventRelay<R> {
    pub fn new(relay: &Relay, source: ResponseBody, reader: R, mut guard: Box<UsageGuard>) -> Self {
        guard.record_streaming();
        Self {
            reader,
            source: Some(source),
            cancelled: guard.permit().principal().cancelled(),
            guard: Some(guard),
            provider_idle: IdleTimeout::new(relay.idle_timeout()),
            client_idle: IdleTimeout::new(relay.keep_alive_interval),
            keep_alive: relay.protocol.keep_alive(),
            is_keep_alive_due: relay.is_keep_alive_due,
            memory: relay.memory.lease(),
            has_output: false,
        }
    }

    fn poll_bytes(&mut self, cx: &mut Context<'_>) -> Poll<Option<Bytes>> {
        let had_last_event = self.reader.progress() >= StreamProgress::Done;
        if let Some(end) = self.read_available(cx) {
            self.finish(end);
        } else if !had_last_event && self.reader.progress() >= StreamProgress::Done {
            self.provider_idle = IdleTimeout::new(END_OF_BODY_TIMEOUT);
            // After an error event the request is not settled yet, since usage may still come.
            if self.reader.progress() == StreamProgress::Done
                && let Some(mut guard) = self.take_guard()
            {
                guard.record_response(StatusCode::OK, None);
            }
            // The next poll starts the new timer.
            cx.waker().wake_by_ref();
        }
        if let Some(events) = self.reader.take() {
            self.client_idle.reset();
            return Poll::Ready(Some(events));
        }
        if self.source.is_none() {
            return Poll::Ready(None);
        }
        if !mem::take(&mut self.is_keep_alive_due) {
            ready!(self.client_idle.poll_elapsed(cx));
        }
        self.client_idle.reset();
        Poll::Ready(Some(Bytes::from_static(self.keep_alive)))
    }

    /// Reads what the provider has sent, up to one batch.
    fn read_available(&mut self, cx: &mut Context<'_>) -> Option<StreamEnd> {
        let source = self.source.as_mut()?;
        if let Poll::Ready(reason) = Pin::new(&mut self.cancelled).poll(cx) {
            return Some(StreamEnd::Aborted(reason.into()));
        }
        while self.reader.ready_bytes() < MAX_BATCH_BYTES {
            let chunk = source.poll_chunk(cx);
            match self.provider_idle.poll_progress(cx, chunk) {
                Poll::Pending => break,
                Poll::Ready(None) => return Some(StreamEnd::Failed(HttpError::Timeout)),
                Poll::Ready(Some(None)) => return Some(StreamEnd::Closed),
                Poll::Ready(Some(Some(Err(error)))) => return Some(StreamEnd::Failed(error)),
                Poll::Ready(Some(Some(Ok(chunk)))) => self.reader.push(&chunk),
            }
            if let (false, Some(guard)) = (self.has_output, &mut self.guard) {
                guard.record_first_byte();
                self.has_output = self.reader.has_output();
                if self.has_output {
                    guard.record_first_output();
                }
            }
            if self.reader.partial_bytes() > MAX_EVENT_BYTES {
                return Some(StreamEnd::EventTooLarge);
            }
            if !self.memory.resize(self.reader.partial_bytes()) {
                return Some(StreamEnd::Aborted(ApiError::Overloaded));
            }
        }
        None
    }

    /// Settles the request, and queues an error event if the stream is incomplete.
    fn finish(&mut self, end: StreamEnd) {
        self.source = None;
        let is_complete = matches!(end, StreamEnd::Closed) && self.reader.close();
        let Some(mut guard) = self.take_guard() else {
            return;
        };
        let failure = match (self.reader.progress(), end) {
            // The client has the provider's own error event, and needs no other.
            (StreamProgress::Failed, _) => return guard.record_error_event(),
            (StreamProgress::Done, _) => return guard.record_response(StatusCode::OK, None),
            _ if is_complete => return guard.record_response(StatusCode::OK, None),
            (_, StreamEnd::Closed) => {
                let error = HttpError::Lost("the stream closed before its last event".into());
                AttemptError::from_http(error, &guard)
            }
            (_, StreamEnd::Failed(error)) => AttemptError::from_http(error, &guard),
            (_, StreamEnd::EventTooLarge) => {
                AttemptError::bad_gateway("sent an event of over 32 MiB", &guard)
            }
            (_, StreamEnd::Aborted(error)) => error.into(),
        };
        guard.record_failure(&failure);
        self.reader.fail(&failure.error);
    }

    /// Takes the guard, and gives it the usage that has been seen. Dropping it settles the request.
    fn take_guard(&mut self) -> Option<Box<UsageGuard>> {
        let mut guard = self.guard.take()?;
        let observed = guard.observed();
        observed.reported = self.reader.usage();
        observed.unreported_output = self.reader.unreported_output();
        // Usage that follows a finish reason is final.
        observed.is_complete =
            self.reader.progress() == StreamProgress::Finished && observed.unreported_output == 0;
        Some(guard)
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
        // A guard that is still here means that the client disconnected. If it did so because of an
        // error event, the request counts as that error.
        if let (StreamProgress::Failed, Some(mut guard)) =
            (self.reader.progress(), self.take_guard())
        {
            guard.record_error_event();
        }
    }
}
