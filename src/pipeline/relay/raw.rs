//! Relays an answer that the gateway has no need to read, such as audio, as it arrives.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::StatusCode;
use http_body::{Body, Frame, SizeHint};

use super::{Relay, explain};
use crate::auth::PrincipalCancelled;
use crate::http_client::{HttpError, ResponseBody};
use crate::pipeline::meter::Meter;
use crate::sync::IdleTimeout;
use crate::types::ApiError;

pub struct RawRelay {
    status: StatusCode,
    source: ResponseBody,
    meter: Box<Meter>,
    cutoff: PrincipalCancelled,
    silence: IdleTimeout,
}

impl RawRelay {
    pub fn new(
        relay: &Relay,
        status: StatusCode,
        source: ResponseBody,
        mut meter: Box<Meter>,
    ) -> Self {
        meter.note_streaming();
        meter.note_first_byte();
        let mut relay = Self {
            status,
            source,
            cutoff: meter.permit().until_cut_off(),
            meter,
            silence: IdleTimeout::new(relay.idle),
        };
        relay.notice_end();
        relay
    }

    fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, ApiError>> {
        if let Poll::Ready(reason) = Pin::new(&mut self.cutoff).poll(cx) {
            return Poll::Ready(Err(reason.into()));
        }
        let chunk = self.source.poll_chunk(cx);
        let chunk = ready!(self.silence.limit(cx, chunk)).unwrap_or(Some(Err(HttpError::Timeout)));
        Poll::Ready((chunk.transpose()).map_err(|failure| explain(failure, &mut self.meter)))
    }

    /// A body of known length is not polled past its last byte.
    fn notice_end(&mut self) {
        if self.source.size_hint().exact() == Some(0) {
            let _ = (self.source).poll_chunk(&mut Context::from_waker(std::task::Waker::noop()));
            self.meter.answered(self.status);
        }
    }
}

impl Body for RawRelay {
    type Data = Bytes;
    type Error = ApiError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, ApiError>>> {
        Poll::Ready(match ready!(self.poll_chunk(cx)) {
            Ok(chunk) => {
                self.notice_end();
                chunk.map(Frame::data).map(Ok)
            }
            // There is no way to say so in the body, so the connection is broken off.
            Err(error) => {
                self.meter.failed(&error);
                Some(Err(error))
            }
        })
    }

    fn size_hint(&self) -> SizeHint {
        self.source.size_hint()
    }
}
