//! Passes a provider's answer on to the client, and meters it on the way.

mod events;
mod raw;
mod refusal;
mod translated;

use std::time::Duration;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_ENCODING, CONTENT_TYPE};
use http::response::Parts;
use http::{HeaderMap, HeaderValue, Response};

use super::headers;
use super::meter::Meter;
use super::reply::{self, Reply, ReplyBody};
use crate::http_client::{HttpError, ResponseBody};
use crate::protocols::{Format, Framing, PassthroughReader, ResponseTranslation};
use crate::providers::{Backend, FailureScope};
use crate::sync::{CollectError, MemoryBudget};
use crate::types::ApiError;
use events::EventRelay;
use raw::RawRelay;

const MAX_ANSWER_BYTES: usize = 256 << 20;

pub struct Relay {
    pub allowance: &'static MemoryBudget,
    pub format: Format,
    pub answers: u64,
    pub is_stream_expected: bool,
    pub withholds_usage: bool,
    /// Set if the answer must be translated.
    pub way_back: Option<Box<ResponseTranslation>>,
    pub access: Backend,
    /// How long the provider may be silent.
    pub idle: Duration,
    /// How long the client may hear nothing.
    pub keep_alive: Duration,
    /// It has heard nothing for that long already.
    pub owes_keep_alive: bool,
}

pub enum Relayed {
    /// The reply's body has the meter.
    Streaming(Reply),
    /// None of it has gone to the client, so another attempt could still take its place.
    Whole(Reply, Box<Meter>),
}

impl Relayed {
    pub fn into_reply(self) -> Reply {
        let (Self::Streaming(reply) | Self::Whole(reply, _)) = self;
        reply
    }
}

enum Shape {
    Events,
    AwsFrames,
    /// Read to its end first: its usage is in it, and so a broken one can still be an error.
    Whole,
    /// Audio, and transcripts as plain text.
    Raw,
}

impl Relay {
    pub async fn pass_on(
        mut self,
        answer: Result<Response<ResponseBody>, ApiError>,
        mut meter: Box<Meter>,
    ) -> Relayed {
        let (head, body) = match answer {
            Ok(answer) => answer.into_parts(),
            Err(error) => return Relayed::Whole(self.fail(&error, &mut meter), meter),
        };
        let mut headers = headers::coming_down(&head.headers);
        let shape = self.shape(&head, &mut meter);
        let way_back = self.way_back.take_if(|_| head.status.is_success());
        let outcome = match (shape, way_back) {
            (Err(error), _) => Err(error),
            _ if !head.status.is_success() => {
                self.refusal(&head, body, &mut headers, &mut meter).await
            }
            (Ok(shape), Some(way_back)) => {
                let framing = match shape {
                    Shape::Events => Framing::Events,
                    Shape::AwsFrames => Framing::AwsFrames,
                    Shape::Whole | Shape::Raw => Framing::Json,
                };
                let is_streamed = way_back.streams && framing != Framing::Json;
                let translator = self.translator(*way_back, framing, &mut headers, &meter);
                if is_streamed {
                    let events = EventRelay::new(&self, body, translator, meter);
                    return Relayed::Streaming(respond(&head, headers, reply::streamed(events)));
                }
                Box::pin(self.translated_whole(translator, body, &mut meter)).await
            }
            (Ok(Shape::Whole | Shape::AwsFrames), None) => self.whole(body, &mut meter).await,
            (Ok(Shape::Events), None) => {
                mark_as_events(&mut headers);
                let reader = PassthroughReader::new(
                    self.format,
                    self.answers,
                    self.withholds_usage,
                    self.access.redactor(),
                );
                let events = EventRelay::new(&self, body, reader, meter);
                return Relayed::Streaming(respond(&head, headers, reply::streamed(events)));
            }
            (Ok(Shape::Raw), None) => {
                let raw = RawRelay::new(&self, head.status, body, meter);
                return Relayed::Streaming(respond(&head, headers, reply::streamed(raw)));
            }
        };
        let reply = match outcome {
            Ok(bytes) => {
                meter.answered(head.status);
                respond(&head, headers, reply::whole(bytes))
            }
            Err(error) => {
                let mut reply = self.fail(&error, &mut meter);
                if matches!(
                    error,
                    ApiError::Provider { .. } | ApiError::Translated { .. }
                ) {
                    headers.remove(CONTENT_TYPE);
                    reply.headers_mut().extend(headers);
                }
                reply
            }
        };
        Relayed::Whole(reply, meter)
    }

    fn fail(&self, error: &ApiError, meter: &mut Meter) -> Reply {
        meter.failed(error);
        reply::error(error, self.format.protocol())
    }

    fn shape(&self, head: &Parts, meter: &mut Meter) -> Result<Shape, ApiError> {
        if head.status.is_redirection() || head.status.is_informational() {
            let status = head.status;
            meter.warn(format_args!("it answered {status}; check its `base_url`"));
            meter.note_fault(FailureScope::DEPLOYMENT);
            return Err(unreachable(meter, "answered with a redirect"));
        }
        if head.status.is_success() && is_compressed(head) {
            meter.note_fault(FailureScope::DEPLOYMENT);
            return Err(unreachable(meter, "compressed its answer unasked"));
        }
        let content_type = head.headers.get(CONTENT_TYPE).map(HeaderValue::as_bytes);
        let is = |expected: &str| {
            let start = content_type.and_then(|actual| actual.get(..expected.len()));
            start.is_some_and(|start| start.eq_ignore_ascii_case(expected.as_bytes()))
        };
        Ok(match self.format {
            _ if is("text/event-stream") => Shape::Events,
            _ if is("application/vnd.amazon.eventstream") => Shape::AwsFrames,
            _ if is("application/json") => Shape::Whole,
            Format::Media => Shape::Raw,
            _ if self.is_stream_expected && (content_type.is_none() || is("text/plain")) => {
                Shape::Events
            }
            _ => Shape::Whole,
        })
    }

    async fn collect(&self, mut body: ResponseBody, meter: &mut Meter) -> Result<Bytes, ApiError> {
        meter.note_served();
        meter.note_first_byte();
        let collected = (self.allowance).collect(&mut body, MAX_ANSWER_BYTES, self.idle);
        collected.await.map_err(|error| match error {
            CollectError::TooLarge => unreachable(meter, "sent an answer of over 256 MiB"),
            CollectError::Exhausted => ApiError::Overloaded,
            CollectError::Stalled => explain(HttpError::Timeout, meter),
            CollectError::Body(failure) => explain(failure, meter),
        })
    }

    async fn whole(&self, body: ResponseBody, meter: &mut Meter) -> Result<Bytes, ApiError> {
        let bytes = self.collect(body, meter).await?;
        if self.format != Format::Media && bytes.trim_ascii_start().starts_with(b"<") {
            meter.note_refused();
            meter.note_fault(FailureScope::DEPLOYMENT);
            return Err(unreachable(meter, "answered with a web page"));
        }
        meter.observed.reported = self.format.usage_in(&bytes);
        if meter.observed.reported.is_none() {
            let Some(output) = Format::output_in(&bytes) else {
                meter.note_refused();
                return Ok(self.access.redactor().redact(&bytes).into_owned().into());
            };
            meter.observed.unreported_output = output;
        }
        Ok(bytes)
    }
}

/// The client's error for a failed call. The details, which name hosts, go to the log alone.
pub fn explain(failure: HttpError, meter: &mut Meter) -> ApiError {
    meter.warn(&failure);
    let (fault, error) = match failure {
        HttpError::Connect(_) => (
            FailureScope::Endpoint,
            unreachable(meter, "can't be reached"),
        ),
        HttpError::Lost(_) => (
            FailureScope::DEPLOYMENT,
            unreachable(meter, "broke off before it had finished"),
        ),
        HttpError::Timeout => (
            FailureScope::DEPLOYMENT,
            ApiError::Timeout(meter.provider_name()),
        ),
        HttpError::NoDescriptor => {
            meter.note_refused();
            return ApiError::Overloaded;
        }
    };
    meter.note_fault(fault);
    error
}

/// The cause is in the log already.
pub fn explain_no_token(is_rejection: bool, meter: &mut Meter) -> ApiError {
    if is_rejection {
        meter.note_fault(FailureScope::Credential);
        return ApiError::CredentialRejected(meter.provider_name());
    }
    meter.note_fault(FailureScope::DEPLOYMENT);
    unreachable(meter, "could not be logged in to")
}

fn mark_as_events(headers: &mut HeaderMap) {
    (headers.entry(CONTENT_TYPE)).or_insert(HeaderValue::from_static("text/event-stream"));
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    // Or an nginx in front of the gateway would collect the events.
    headers.insert("x-accel-buffering", HeaderValue::from_static("no"));
}

fn unreachable(meter: &Meter, what: &'static str) -> ApiError {
    let provider = meter.provider_name();
    ApiError::Unreachable { provider, what }
}

fn is_compressed(head: &Parts) -> bool {
    (head.headers.get(CONTENT_ENCODING)).is_some_and(|encoding| encoding != "identity")
}

fn respond(head: &Parts, headers: HeaderMap, body: ReplyBody) -> Reply {
    let mut reply = Response::new(body);
    *reply.status_mut() = head.status;
    *reply.headers_mut() = headers;
    reply
}
