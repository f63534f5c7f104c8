//! Errors on the wire: writing ours for each kind of client, and reading a provider's.

use std::time::Duration;

use http::{HeaderMap, StatusCode};
use serde_json::{Value, json};

use super::sse::{self, Boundary};
use super::{Format, write_event};
use crate::error::ApiError;
use crate::moment::Moment;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Envelope {
    OpenAi,
    Anthropic,
}

impl Envelope {
    pub fn wrap(self, error: &ApiError) -> Value {
        let (message, code) = (error.to_string(), error.code());
        let message = crate::secret::mask_own(&message);
        let kind = self.error_type(error);
        match self {
            Self::OpenAi => json!({
                "error": {"message": message, "type": kind, "param": error.param(), "code": code},
            }),
            Self::Anthropic => json!({
                "type": "error",
                "error": {"type": kind, "message": message, "code": code},
            }),
        }
    }

    fn error_type(self, error: &ApiError) -> &'static str {
        match (self, error.status().as_u16()) {
            _ if matches!(error, ApiError::QuotaSpent(_)) => error.reason(),
            (_, 401) => "authentication_error",
            (_, 403) => "permission_error",
            (_, 429) => "rate_limit_error",
            (Self::Anthropic, 404) => "not_found_error",
            (Self::Anthropic, 413) => "request_too_large",
            (Self::Anthropic, 500..) => "api_error",
            (Self::OpenAi, 500..) => "server_error",
            _ => "invalid_request_error",
        }
    }
}

impl Format {
    /// The event that ends a stream which can't be finished. Each SDK raises on it.
    pub fn error_event(self, error: &ApiError) -> String {
        let (name, data) = match self {
            Self::Chat | Self::Media => (None, Envelope::OpenAi.wrap(error)),
            Self::Messages => (Some("error"), Envelope::Anthropic.wrap(error)),
            Self::Responses => {
                // The schema has these fields at the top, but the SDKs look for `error`.
                let mut data = Envelope::OpenAi.wrap(error);
                for field in ["code", "message", "param"] {
                    data[field] = data["error"][field].clone();
                }
                data["type"] = "error".into();
                (Some("error"), data)
            }
        };
        let mut event = String::new();
        write_event(&mut event, name, &data);
        event
    }
}

/// Whether a provider's refusal is about the gateway's credential rather than the request.
pub fn rejects_credential(status: StatusCode, headers: &HeaderMap, body: &[u8]) -> bool {
    match status.as_u16() {
        401 => true,
        400 | 403 => is_aws_rejection(headers) || is_gemini_rejection(body),
        _ => false,
    }
}

/// Whether another place may well give a better answer than this status.
pub fn is_passing_trouble(status: u16) -> bool {
    matches!(status, 402 | 408 | 429 | 500..=599)
}

/// The message of an error that a provider has sent under 200, as the whole answer or as a stream's
/// first event, if it is one of passing trouble.
pub fn passing_trouble_at(start: &[u8]) -> Option<String> {
    const KINDS: [&str; 5] = [
        "overloaded_error",
        "api_error",
        "server_error",
        "rate_limit_error",
        "rate_limit_exceeded",
    ];
    memchr::memmem::find(&start[..start.len().min(256)], b"\"error\"")?;
    let event = &start[..Boundary::default().find(start).unwrap_or(start.len())];
    let parse = |bytes: &[u8]| serde_json::from_slice::<Value>(bytes).ok();
    let answer = parse(start).or_else(|| parse(&sse::data(event)))?;
    let error = answer.get("error").unwrap_or(&answer);
    let is_passing = |kind: &Value| match kind {
        Value::String(kind) => KINDS.contains(&kind.as_str()),
        status => (status.as_u64()).is_some_and(|it| is_passing_trouble(it.min(999) as u16)),
    };
    let message = || error["message"].as_str().unwrap_or_default().to_owned();
    (is_passing(&error["type"]) || is_passing(&error["code"])).then(message)
}

/// How long a provider asks to be left alone.
pub fn retry_after(headers: &HeaderMap, now: Moment) -> Option<Duration> {
    let text = |name: &str| headers.get(name)?.to_str().ok();
    let seconds =
        |name, unit: f64| Duration::try_from_secs_f64(text(name)?.parse::<f64>().ok()? * unit).ok();
    let date = || {
        let at = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text("retry-after")?);
        Some(Moment::from(at.ok()?).since(now))
    };
    (seconds("retry-after-ms", 0.001).or(seconds("retry-after", 1.0))).or_else(date)
}

fn is_aws_rejection(headers: &HeaderMap) -> bool {
    const REJECTIONS: [&str; 5] = [
        "UnrecognizedClient",
        "ExpiredToken",
        "InvalidSignature",
        "IncompleteSignature",
        "SignatureDoesNotMatch",
    ];
    headers.get("x-amzn-errortype").is_some_and(|error_type| {
        (REJECTIONS.iter()).any(|name| error_type.as_bytes().starts_with(name.as_bytes()))
    })
}

/// Goes by the structure, since a message may quote the client's own text.
fn is_gemini_rejection(body: &[u8]) -> bool {
    let answer: Value = serde_json::from_slice(body).unwrap_or_default();
    // Its OpenAI-compatible endpoint puts the error in an array.
    let details = answer.get(0).unwrap_or(&answer)["error"]["details"].as_array();
    details.is_some_and(|details| details.iter().any(|d| d["reason"] == "API_KEY_INVALID"))
}
