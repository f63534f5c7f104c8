//! Reads a provider's errors, in any dialect.

use std::time::Duration;

use http::{HeaderMap, StatusCode};
use serde_json::Value;

use super::converse::frames;
use super::neutral::DecodeError;
use super::sse::{self, Boundary};
use crate::types::ApiError;
use crate::types::UnixMicros;

const MAX_MESSAGE_BYTES: usize = 4096;
const MAX_CODE_BYTES: usize = 64;

/// What a provider's error says, wherever its dialect has it.
pub struct ProviderError {
    message: String,
    code: Option<String>,
    /// What its kind stands for, since one in a stream has no status of its own.
    status: Option<u16>,
}

impl ProviderError {
    /// `None` unless it is JSON with a message.
    pub fn read(body: &[u8]) -> Option<Self> {
        let answer: Value = serde_json::from_slice(body).ok()?;
        let error = error_in(&answer);
        let places = [
            &error["message"],
            &error["Message"],
            &error["detail"],
            error,
        ];
        let message = places.into_iter().find_map(Value::as_str)?;
        let code = error["code"]
            .as_str()
            .filter(|code| code.len() <= MAX_CODE_BYTES);
        Some(Self {
            message: message[..message.floor_char_boundary(MAX_MESSAGE_BYTES)].to_owned(),
            code: code.map(str::to_owned),
            status: status_of(error),
        })
    }

    /// For an error under 200. `status` is what its frame says.
    pub(super) fn in_an_answer(body: &[u8], status: Option<u16>, provider: &str) -> ApiError {
        let refusal = Self::read(body).unwrap_or_else(|| Self {
            message: String::from_utf8_lossy(&body[..body.len().min(MAX_MESSAGE_BYTES)]).into(),
            code: None,
            status: None,
        });
        match status.or(refusal.status).map(StatusCode::from_u16) {
            Some(Ok(StatusCode::UNAUTHORIZED)) => ApiError::CredentialRejected(provider.to_owned()),
            Some(Ok(status)) => refusal.into_error(status),
            _ => refusal.into_error(StatusCode::BAD_GATEWAY),
        }
    }

    pub fn into_error(self, status: StatusCode) -> ApiError {
        let Self { message, code, .. } = self;
        ApiError::Translated {
            status,
            message,
            code,
        }
    }
}

/// Google puts its error in an array at times, and some servers have no envelope at all.
fn error_in(answer: &Value) -> &Value {
    let answer = answer.get(0).unwrap_or(answer);
    let places = [&answer["error"], &answer["response"]["error"]];
    places
        .into_iter()
        .find(|it| !it.is_null())
        .unwrap_or(answer)
}

fn status_of(error: &Value) -> Option<u16> {
    let status = |kind: &Value| match kind.as_str() {
        Some("overloaded_error") => Some(529),
        Some("api_error" | "server_error") => Some(502),
        Some("rate_limit_error" | "rate_limit_exceeded") => Some(429),
        Some("authentication_error") => Some(401),
        Some("invalid_request_error" | "invalid_prompt" | "context_length_exceeded") => Some(400),
        _ => kind
            .as_u64()
            .filter(|it| (400..600).contains(it))
            .map(|it| it as u16),
    };
    status(&error["code"]).or(status(&error["type"]))
}

/// Whether a provider's refusal is about the gateway's credential rather than the request.
pub fn rejects_credential(status: StatusCode, headers: &HeaderMap, body: &[u8]) -> bool {
    match status.as_u16() {
        401 => true,
        400 | 403
            if is_aws_rejection(headers)
                || detail(body, "reason").is_some_and(|it| it == "API_KEY_INVALID") =>
        {
            true
        }
        403 => is_in_the_words_of_aws(body),
        _ => false,
    }
}

/// Whether another place may well give a better answer than this status.
pub fn is_transient_status(status: u16) -> bool {
    matches!(status, 402 | 408 | 429 | 500..=599)
}

/// The start of a stream without the comments that some providers send while they wait.
pub fn after_comments(mut start: &[u8]) -> &[u8] {
    while start.trim_ascii_start().starts_with(b":") {
        start = start.trim_ascii_start();
        start = memchr::memchr2(b'\n', b'\r', start).map_or(&[], |end| &start[end..]);
    }
    start.trim_ascii_start()
}

/// Whether more of a stream must come before its first event can be judged.
pub fn lacks_first_event(start: &[u8]) -> bool {
    let start = after_comments(start);
    let begins_as = |field: &[u8]| start.iter().zip(field).all(|(a, b)| a == b);
    match start.first() {
        Some(0) => matches!(frames::length(start), Ok(None)),
        _ => {
            (begins_as(b"data:") || begins_as(b"event:"))
                && Boundary::default().find(start).is_none()
        }
    }
}

/// The message of an error that a provider has sent under 200, as the whole answer or as a stream's
/// first event, if it is one of passing trouble.
pub fn transient_error_in(start: &[u8]) -> Option<String> {
    let start = after_comments(start);
    let (error, status) = match frames::length(start) {
        Ok(Some(length)) => match frames::read(&start[..length]) {
            Err(DecodeError::Reported { error, status }) => {
                (ProviderError::read(error.as_bytes()), status)
            }
            _ => return None,
        },
        _ => {
            memchr::memmem::find(&start[..start.len().min(256)], b"\"error\"")?;
            let event = &start[..Boundary::default().find(start).unwrap_or(start.len())];
            let answer: Value = (serde_json::from_slice(start))
                .or_else(|_| serde_json::from_slice(&sse::data(event)))
                .ok()?;
            (
                ProviderError::read(answer.to_string().as_bytes()),
                status_of(error_in(&answer)),
            )
        }
    };
    status.filter(|it| is_transient_status(*it))?;
    Some(error.map(|it| it.message).unwrap_or_default())
}

/// How long a provider asks to be left alone.
pub fn retry_after(headers: &HeaderMap, body: &[u8], now: UnixMicros) -> Option<Duration> {
    let text = |name: &str| headers.get(name)?.to_str().ok();
    let seconds =
        |name, unit: f64| Duration::try_from_secs_f64(text(name)?.parse::<f64>().ok()? * unit).ok();
    let date = || {
        let at = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text("retry-after")?);
        Some(UnixMicros::from(at.ok()?).since(now))
    };
    let in_body = || {
        Duration::try_from_secs_f64(
            detail(body, "retryDelay")?
                .strip_suffix('s')?
                .parse()
                .ok()?,
        )
        .ok()
    };
    (seconds("retry-after-ms", 0.001).or(seconds("retry-after", 1.0)))
        .or_else(date)
        .or_else(in_body)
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

/// For a Bedrock API key the type is `AccessDenied`, as it is for a model that the account lacks.
/// Only the message's start counts, since the rest may quote the client's own text.
fn is_in_the_words_of_aws(body: &[u8]) -> bool {
    const OPENINGS: [&str; 7] = [
        "The security token included in the request is",
        "The request signature we calculated does not match",
        "Signature expired",
        "Authentication failed: Please make sure your API Key",
        "Invalid API Key format",
        "Bearer Token has expired",
        "Authorization header requires",
    ];
    let answer: Value = serde_json::from_slice(body).unwrap_or_default();
    let message = answer["message"].as_str().or(answer["Message"].as_str());
    message.is_some_and(|message| OPENINGS.iter().any(|it| message.starts_with(it)))
}

/// A member of one of the `details` that Google's errors have.
fn detail(body: &[u8], name: &str) -> Option<String> {
    let answer: Value = serde_json::from_slice(body).ok()?;
    let details = error_in(&answer)["details"].as_array()?;
    details
        .iter()
        .find_map(|it| it[name].as_str())
        .map(str::to_owned)
}
