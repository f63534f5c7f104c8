//! The result of a validation. It never quotes the provider, whose error messages may contain keys.

use std::time::Duration;

use http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::http_client::HttpError;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Verified,
    Unverified,
    Invalid,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    Accepted,
    Rejected,
    WrongPrefix,
    Malformed,
    FormatOnly,
    NoProbe,
    ControlNotRejected,
    Unreachable,
    MissingScope,
    NoCredit,
    NoCloudIdentity,
    Inconclusive,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ProbeVerdict {
    pub reason: Reason,
    /// Completes a sentence that starts with the status.
    pub detail: String,
}

impl ProbeVerdict {
    pub fn new(reason: Reason, detail: impl Into<String>) -> Self {
        let detail = detail.into();
        Self { reason, detail }
    }

    /// The verdict for a response with status `code`, which was classified as `status`.
    pub fn from_response(status: Status, code: StatusCode) -> Self {
        let reason_phrase = code.canonical_reason().unwrap_or("no standard meaning");
        let summary = format!("API returned {}: {reason_phrase}", code.as_u16());
        match status {
            Status::Verified => Self::new(Reason::Accepted, "the provider accepted it"),
            Status::Invalid => Self::new(Reason::Rejected, summary),
            Status::Unverified => {
                let detail = format!("{summary}, which says nothing about the key");
                Self::new(Reason::Inconclusive, detail)
            }
        }
    }

    pub fn timed_out(limit: Duration) -> Self {
        let detail = format!("the provider did not respond in {} s", limit.as_secs_f64());
        Self::new(Reason::Unreachable, detail)
    }

    pub fn status(&self) -> Status {
        match self.reason {
            Reason::Accepted => Status::Verified,
            Reason::Rejected | Reason::WrongPrefix | Reason::Malformed => Status::Invalid,
            _ => Status::Unverified,
        }
    }

    pub fn message(&self) -> String {
        let start = match self.status() {
            Status::Verified => "Key is valid",
            Status::Unverified => "Not verified",
            Status::Invalid => "Authentication failed",
        };
        format!("{start}: {}", self.detail)
    }
}

impl From<HttpError> for ProbeVerdict {
    fn from(error: HttpError) -> Self {
        let detail = format!("the provider can't be reached ({error})");
        Self::new(Reason::Unreachable, detail)
    }
}
