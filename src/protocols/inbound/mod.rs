//! Writes the gateway's errors for each kind of client.

use serde_json::{Value, json};

use super::{Format, sse};
use crate::json::Json;
use crate::types::ApiError;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    OpenAi,
    Anthropic,
}

impl Protocol {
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
            _ if matches!(error, ApiError::QuotaExceeded(_)) => error.reason(),
            (_, 401) => "authentication_error",
            (_, 403) => "permission_error",
            (_, 429) => "rate_limit_error",
            (Self::Anthropic, 404) => "not_found_error",
            (Self::Anthropic, 413) => "request_too_large",
            (Self::Anthropic, 503 | 529) if matches!(error, ApiError::Translated { .. }) => {
                "overloaded_error"
            }
            (Self::Anthropic, 500..) => "api_error",
            (Self::OpenAi, 500..) => "server_error",
            _ => "invalid_request_error",
        }
    }
}

impl Format {
    pub fn envelope(self) -> Protocol {
        match self {
            Self::Messages => Protocol::Anthropic,
            _ => Protocol::OpenAi,
        }
    }

    /// The event that ends a stream which can't be finished. Each SDK raises on it.
    pub fn error_event(self, error: &ApiError) -> String {
        let (name, data) = match self {
            Self::Chat | Self::Media => (None, Protocol::OpenAi.wrap(error)),
            Self::Messages => (Some("error"), Protocol::Anthropic.wrap(error)),
            Self::Responses => {
                // The schema has these fields at the top, but the SDKs look for `error`.
                let mut data = Protocol::OpenAi.wrap(error);
                for field in ["code", "message", "param"] {
                    data[field] = data["error"][field].clone();
                }
                data["type"] = "error".into();
                (Some("error"), data)
            }
        };
        let mut event = String::new();
        sse::write(&mut event, name, &Json::Raw(data.to_string().into()));
        event
    }
}
