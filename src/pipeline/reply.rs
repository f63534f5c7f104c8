//! Answers to clients, and those that the gateway writes itself.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::header::{ALLOW, CONNECTION, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, Response, StatusCode};
use http_body::{Body, Frame, SizeHint};
use http_body_util::combinators::UnsyncBoxBody;

use crate::protocols::inbound::Protocol;
use crate::types::ApiError;

pub type Reply = Response<ReplyBody>;

pub enum ReplyBody {
    Whole(Option<Bytes>),
    Streamed(UnsyncBoxBody<Bytes, ApiError>),
}

impl Body for ReplyBody {
    type Data = Bytes;
    type Error = ApiError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, ApiError>>> {
        match self.get_mut() {
            Self::Whole(bytes) => Poll::Ready(bytes.take().map(Frame::data).map(Ok)),
            Self::Streamed(body) => Pin::new(body).poll_frame(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        matches!(self, Self::Whole(None))
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) => SizeHint::with_exact(bytes.as_ref().map_or(0, Bytes::len) as u64),
            Self::Streamed(body) => body.size_hint(),
        }
    }
}

pub fn whole(bytes: impl Into<Bytes>) -> ReplyBody {
    ReplyBody::Whole(Some(bytes.into()).filter(|bytes| !bytes.is_empty()))
}

pub fn streamed(body: impl Body<Data = Bytes, Error = ApiError> + Send + 'static) -> ReplyBody {
    ReplyBody::Streamed(UnsyncBoxBody::new(body))
}

pub fn text(status: StatusCode, content_type: &'static str, text: String) -> Reply {
    let mut reply = Response::new(whole(text));
    *reply.status_mut() = status;
    let content_type = HeaderValue::from_static(content_type);
    reply.headers_mut().insert(CONTENT_TYPE, content_type);
    reply
}

pub fn json(status: StatusCode, value: &serde_json::Value) -> Reply {
    text(status, "application/json", value.to_string())
}

pub fn error(error: &ApiError, envelope: &'static dyn Protocol) -> Reply {
    let mut reply = json(error.status(), &envelope.error_body(error));
    let headers = reply.headers_mut();
    if error.is_final() {
        headers.insert("x-should-retry", HeaderValue::from_static("false"));
    }
    headers.extend(
        error
            .retry_after()
            .map(|seconds| (RETRY_AFTER, seconds.into())),
    );
    let (name, value) = match error {
        ApiError::WrongMethod(allowed) => (ALLOW, *allowed),
        // Another client needs the connection's descriptor.
        ApiError::Overloaded => (CONNECTION, "close"),
        _ if error.status() == StatusCode::UNAUTHORIZED => (WWW_AUTHENTICATE, "Bearer"),
        _ => return reply,
    };
    headers.insert(name, HeaderValue::from_static(value));
    reply
}
