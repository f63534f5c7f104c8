//! Parses and classifies providers' error responses, in any dialect.

use std::time::Duration;

use http::{HeaderMap, StatusCode};
use serde_json::Value;

use super::converse::frames;
use super::neutral::DecodeError;
use super::sse::{self, EventBoundary};
use crate::types::{ApiError, UnixMicros};

const MAX_MESSAGE_BYTES: usize = 4096;
const MAX_CODE_BYTES: usize = 64;

/// A provider's error, independent of its dialect.
pub struct ProviderError {
    message: String,
    code: Option<String>,
    /// The HTTP status implied by the error's type or code. An error inside a stream has no status
    /// of its own.
    status: Option<u16>,
}

impl ProviderError {
    /// Returns `None` unless `body` is JSON with an error message.
    pub fn parse(body: &[u8]) -> Option<Self> {
        let document: Value = serde_json::from_slice(body).ok()?;
        let error = find_error_object(&document);
        let candidates = [
            &error["message"],
            &error["Message"],
            &error["detail"],
            error,
        ];
        let message = candidates.into_iter().find_map(Value::as_str)?;
        let code = error["code"]
            .as_str()
            .filter(|code| code.len() <= MAX_CODE_BYTES);
        Some(Self {
            message: message[..message.floor_char_boundary(MAX_MESSAGE_BYTES)].to_owned(),
            code: code.map(str::to_owned),
            status: implied_status(error),
        })
    }

    /// Converts an error that arrived inside a 200 response. `status` is the one implied by its AWS
    /// frame, if it came in one.
    pub(super) fn from_embedded_error(
        body: &[u8],
        status: Option<u16>,
        provider: &str,
    ) -> ApiError {
        let error = Self::parse(body).unwrap_or_else(|| Self {
            message: String::from_utf8_lossy(&body[..body.len().min(MAX_MESSAGE_BYTES)]).into(),
            code: None,
            status: None,
        });
        match status.or(error.status).map(StatusCode::from_u16) {
            Some(Ok(StatusCode::UNAUTHORIZED)) => ApiError::CredentialRejected(provider.to_owned()),
            Some(Ok(status)) => error.into_error(status),
            _ => error.into_error(StatusCode::BAD_GATEWAY),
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

/// Finds the error object. Google sometimes wraps it in an array, and some servers don't wrap it at
/// all.
fn find_error_object(document: &Value) -> &Value {
    let document = document.get(0).unwrap_or(document);
    let candidates = [&document["error"], &document["response"]["error"]];
    candidates
        .into_iter()
        .find(|it| !it.is_null())
        .unwrap_or(document)
}

fn implied_status(error: &Value) -> Option<u16> {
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

/// Whether the provider rejected the gateway's credential, rather than the request.
pub fn rejects_credential(status: StatusCode, headers: &HeaderMap, body: &[u8]) -> bool {
    match status.as_u16() {
        401 => true,
        400 | 403
            if has_aws_auth_error_type(headers)
                || google_error_detail(body, "reason")
                    .is_some_and(|it| it == "API_KEY_INVALID") =>
        {
            true
        }
        403 => has_aws_auth_error_message(body),
        _ => false,
    }
}

/// Whether a request that got this status may succeed at another deployment.
pub fn is_transient_status(status: u16) -> bool {
    matches!(status, 402 | 408 | 429 | 500..=599)
}

/// Skips the SSE comments that some providers send as keep-alives before the first event.
pub fn skip_comments(mut start: &[u8]) -> &[u8] {
    while start.trim_ascii_start().starts_with(b":") {
        start = start.trim_ascii_start();
        start = memchr::memchr2(b'\n', b'\r', start).map_or(&[], |end| &start[end..]);
    }
    start.trim_ascii_start()
}

/// Whether the first event is still incomplete, so that it can't yet be checked for an error.
pub fn is_first_event_incomplete(start: &[u8]) -> bool {
    let start = skip_comments(start);
    let could_start_with = |field: &[u8]| start.iter().zip(field).all(|(a, b)| a == b);
    match start.first() {
        Some(0) => matches!(frames::length(start), Ok(None)),
        _ => {
            (could_start_with(b"data:") || could_start_with(b"event:"))
                && EventBoundary::default().find(start).is_none()
        }
    }
}

/// Returns the message of a transient error that a provider sent with status 200, either as the
/// whole body or as a stream's first event.
pub fn transient_error_in(start: &[u8]) -> Option<String> {
    let start = skip_comments(start);
    let (error, status) = match frames::length(start) {
        Ok(Some(length)) => match frames::read(&start[..length]) {
            Err(DecodeError::Reported { error, status }) => {
                (ProviderError::parse(error.as_bytes()), status)
            }
            _ => return None,
        },
        _ => {
            memchr::memmem::find(&start[..start.len().min(256)], b"\"error\"")?;
            let event = &start[..EventBoundary::default().find(start).unwrap_or(start.len())];
            let document: Value = (serde_json::from_slice(start))
                .or_else(|_| serde_json::from_slice(&sse::data(event)))
                .ok()?;
            (
                ProviderError::parse(document.to_string().as_bytes()),
                implied_status(find_error_object(&document)),
            )
        }
    };
    status.filter(|it| is_transient_status(*it))?;
    Some(error.map(|it| it.message).unwrap_or_default())
}

/// How long the provider asks the gateway to wait before it retries.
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
            google_error_detail(body, "retryDelay")?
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

fn has_aws_auth_error_type(headers: &HeaderMap) -> bool {
    const AUTH_ERROR_TYPES: [&str; 5] = [
        "UnrecognizedClient",
        "ExpiredToken",
        "InvalidSignature",
        "IncompleteSignature",
        "SignatureDoesNotMatch",
    ];
    headers.get("x-amzn-errortype").is_some_and(|error_type| {
        (AUTH_ERROR_TYPES.iter()).any(|name| error_type.as_bytes().starts_with(name.as_bytes()))
    })
}

/// Recognizes AWS's authentication failures by their message. The error type isn't enough: a bad
/// Bedrock API key and a model that the account can't use both give `AccessDenied`. Only the start
/// of the message is compared, because the rest may quote the client's text.
fn has_aws_auth_error_message(body: &[u8]) -> bool {
    const PREFIXES: [&str; 7] = [
        "The security token included in the request is",
        "The request signature we calculated does not match",
        "Signature expired",
        "Authentication failed: Please make sure your API Key",
        "Invalid API Key format",
        "Bearer Token has expired",
        "Authorization header requires",
    ];
    let document: Value = serde_json::from_slice(body).unwrap_or_default();
    let message = document["message"]
        .as_str()
        .or(document["Message"].as_str());
    message.is_some_and(|message| PREFIXES.iter().any(|it| message.starts_with(it)))
}

/// Looks up a field in the `details` list of a Google error.
fn google_error_detail(body: &[u8], name: &str) -> Option<String> {
    let document: Value = serde_json::from_slice(body).ok()?;
    let details = find_error_object(&document)["details"].as_array()?;
    details
        .iter()
        .find_map(|it| it[name].as_str())
        .map(str::to_owned)
}
