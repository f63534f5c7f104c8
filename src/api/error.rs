//! The admin API's refusals. A message says what to do, and never quotes a value.

use std::fmt::Display;

use axum::response::IntoResponse;
use bytes::Bytes;
use http::{Response, StatusCode};
use serde_json::json;

use super::output::{self, CALL, Call};
use crate::secret::mask_own;

pub struct AdminError {
    status: StatusCode,
    message: String,
    /// A headline for the routes whose errors have one. By default, the status in words.
    title: Option<&'static str>,
}

impl AdminError {
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self {
            status,
            message: message.into(),
            title: None,
        }
    }

    pub fn titled(self, title: &'static str) -> Self {
        let title = Some(title);
        Self { title, ..self }
    }

    pub fn bad_request(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub fn field(name: &str, complaint: impl Display) -> Self {
        Self::bad_request(format!("`{name}` {complaint}."))
    }

    pub fn forbidden(message: impl Into<String>) -> Self {
        Self::new(StatusCode::FORBIDDEN, message)
    }

    pub fn not_found(noun: &str) -> Self {
        let message = format!("There is no such {}.", noun.replace('_', " "));
        Self::new(StatusCode::NOT_FOUND, message)
    }

    pub fn conflict(message: impl Into<String>) -> Self {
        Self::new(StatusCode::CONFLICT, message)
    }

    pub(super) fn render(&self, call: Call) -> Response<Bytes> {
        let words = self.status.canonical_reason().unwrap_or_default();
        let message = mask_own(&self.message);
        let body = if call.is_versioned {
            let code = words.to_uppercase().replace(' ', "_");
            json!({"error": {"code": code, "message": message}, "meta": call.meta()})
        } else {
            json!({"error": self.title.unwrap_or(words), "details": message})
        };
        output::json_bytes(self.status, body.to_string().into())
    }
}

impl IntoResponse for AdminError {
    fn into_response(self) -> axum::response::Response {
        self.render(CALL.get()).map(Into::into)
    }
}

impl From<sqlx::Error> for AdminError {
    fn from(error: sqlx::Error) -> Self {
        tracing::error!("the store failed: {error}");
        let message = match error {
            // The answer to a commit may be what was lost.
            sqlx::Error::Io(_) | sqlx::Error::PoolTimedOut => {
                format!(
                    "The store can't be reached ({error}). When it can, check whether this took effect."
                )
            }
            _ => format!(
                "The store failed, and nothing was changed ({error}). Check its disk, and try again."
            ),
        };
        Self::new(StatusCode::SERVICE_UNAVAILABLE, message)
    }
}

impl From<rand::rngs::SysError> for AdminError {
    fn from(error: rand::rngs::SysError) -> Self {
        let message = format!("No secret could be made ({error}). Try again.");
        Self::new(StatusCode::SERVICE_UNAVAILABLE, message)
    }
}

impl From<crate::types::ApiError> for AdminError {
    fn from(error: crate::types::ApiError) -> Self {
        Self::new(error.status(), error.to_string())
    }
}

/// Turns a complaint about a value into a refusal that names its field.
pub trait Named<T> {
    fn named(self, field: &str) -> Result<T, AdminError>;
}

impl<T, E: Display> Named<T> for Result<T, E> {
    fn named(self, field: &str) -> Result<T, AdminError> {
        self.map_err(|complaint| AdminError::field(field, complaint))
    }
}
