//! The envelopes of answers.

use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::request::Parts;
use http::{HeaderValue, StatusCode};
use serde::Serialize;
use utoipa::ToSchema;

use super::AdminError;
use crate::telemetry::RequestId;

tokio::task_local! {
    /// The call that this task is answering.
    pub static CALL: Call;
}

#[derive(Clone, Copy)]
pub struct Call {
    id: RequestId,
    /// `/api/v1/…` and the routes beside it have different envelopes.
    pub is_versioned: bool,
}

impl Call {
    pub fn new(id: RequestId, head: &Parts) -> Self {
        let is_versioned = !head.uri.path().starts_with("/api/model-");
        Self { id, is_versioned }
    }

    pub fn meta(self) -> Meta {
        let request_id = self.id.to_string();
        Meta { request_id }
    }
}

pub type Answer<T> = Result<Json<T>, AdminError>;
pub type Created<T> = Result<(StatusCode, Json<T>), AdminError>;

pub struct Json<T>(pub T);

impl<T: Serialize> IntoResponse for Json<T> {
    fn into_response(self) -> Response {
        let body = serde_json::to_vec(&self.0).expect("answers have only text keys");
        json_bytes(StatusCode::OK, body.into()).map(Into::into)
    }
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Meta {
    request_id: String,
}

/// An answer of `/api/v1`.
#[derive(Serialize, ToSchema)]
pub struct One<T> {
    data: T,
    meta: Meta,
}

pub fn one<T>(data: T) -> Json<One<T>> {
    let meta = CALL.get().meta();
    Json(One { data, meta })
}

/// An answer of the routes beside `/api/v1`.
#[derive(Serialize, ToSchema)]
pub struct Data<T> {
    data: T,
}

pub fn data<T>(data: T) -> Json<Data<T>> {
    Json(Data { data })
}

#[derive(Serialize, ToSchema)]
pub struct Success {
    success: bool,
}

pub const SUCCESS: Json<Success> = Json(Success { success: true });

pub fn json_bytes(status: StatusCode, body: Bytes) -> http::Response<Bytes> {
    let mut response = http::Response::new(body);
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

/// Where a key or a token is defined. Those in the config can't be changed here.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Source {
    Config,
    Store,
}

impl Source {
    pub fn of(is_in_file: bool) -> Self {
        if is_in_file {
            Self::Config
        } else {
            Self::Store
        }
    }
}
