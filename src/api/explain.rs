//! Serves dry runs of requests at `/api/v1/ai/explain`.

use std::net::IpAddr;

use bytes::Bytes;
use serde::Deserialize;
use serde_json::{Map, Value};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::extract::{parse_body, raw_member};
use super::response::{JsonResult, V1Body, v1};
use crate::control::explain::ExplainInput;
use crate::control::{self, ReadAccess};
use crate::pipeline::explain::Explanation;

pub fn routes() -> OpenApiRouter {
    OpenApiRouter::new().routes(routes!(explain))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct ExplainForm {
    /// A key's id or name. A name that several organizations have is written `ORGANIZATION/NAME`.
    key: String,
    /// The body that a client would send.
    #[schema(value_type = Object)]
    #[expect(
        dead_code,
        reason = "only validated here: the handler uses its original bytes"
    )]
    request: Map<String, Value>,
    /// An endpoint name or a path, such as `messages` or `/v1/messages`. The default is `chat`.
    endpoint: Option<String>,
    /// The client's address. By default, one from which the key may be used.
    #[schema(value_type = Option<String>)]
    ip: Option<IpAddr>,
}

/// Say what would happen to a request, and why
#[utoipa::path(post, path = "/api/v1/ai/explain", tag = "explain",
    request_body = ExplainForm, responses((status = OK, body = V1Body<Explanation>)))]
async fn explain(access: ReadAccess, body: Bytes) -> JsonResult<V1Body<Explanation>> {
    let form: ExplainForm = parse_body(&body)?.decode()?;
    let input = ExplainInput {
        key: &form.key,
        endpoint: form.endpoint.as_deref(),
        body: raw_member(&body, "request"),
        address: form.ip,
    };
    Ok(v1(control::explain::explain(&access, input).await?))
}
