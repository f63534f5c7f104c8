//! The clouds' ways of proving who we are: AWS roles and signatures, Google service accounts.

pub mod aws;
mod aws_identity;
mod google;
mod session;

use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, StatusCode};

pub use google::ServiceAccount;
pub use session::{Session, SessionError};

use crate::http_client::HttpError;

/// No variant holds a secret, or the cloud's own words.
pub enum CloudError {
    Unreachable(HttpError),
    /// The credential could not work anywhere.
    Malformed(&'static str),
    /// The fault is with the gateway's own identity, and not with the credential.
    NoIdentity(&'static str),
    Refused(StatusCode),
    Unclear(StatusCode),
}

impl From<HttpError> for CloudError {
    fn from(failure: HttpError) -> Self {
        Self::Unreachable(failure)
    }
}

fn form(fields: &[(&str, &str)]) -> String {
    form_urlencoded::Serializer::new(String::new())
        .extend_pairs(fields)
        .finish()
}

fn form_headers() -> HeaderMap {
    let content_type = HeaderValue::from_static("application/x-www-form-urlencoded");
    HeaderMap::from_iter([(CONTENT_TYPE, content_type)])
}
