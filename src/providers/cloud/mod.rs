//! Cloud authentication: AWS roles and request signing, and Google service accounts.

pub mod aws;
mod aws_identity;
mod google;
mod session;

use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, StatusCode};

pub use google::ServiceAccount;
pub use session::{CloudSession, CloudTokenError};

use crate::http_client::HttpError;

/// Never holds a secret or any text from the cloud's response.
pub enum CloudError {
    Unreachable(HttpError),
    /// The credential is malformed, so no request was sent.
    Malformed(&'static str),
    /// The gateway's own cloud identity is missing or rejected. The credential may be fine.
    NoIdentity(&'static str),
    Rejected(StatusCode),
    /// The response neither gave a token nor rejected the credential.
    Inconclusive(StatusCode),
}

impl From<HttpError> for CloudError {
    fn from(error: HttpError) -> Self {
        Self::Unreachable(error)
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
