//! `/api/v1/ai/explain`

use std::net::IpAddr;

use bytes::Bytes;
use serde::Deserialize;
use serde_json::{Map, Value};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::AdminError;
use super::access::Reader;
use super::error::Named;
use super::input::Body;
use super::output::{Answer, One, one};
use crate::pipeline::explain::{ExplainRequest, Explanation};
use crate::types::Operation;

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
    #[expect(dead_code, reason = "it is checked here, and taken as it was written")]
    request: Map<String, Value>,
    /// An endpoint's name or a path, such as `messages` or `/v1/messages`. The default is `chat`.
    endpoint: Option<String>,
    /// The client's address. By default, one from which the key may be used.
    #[schema(value_type = Option<String>)]
    ip: Option<IpAddr>,
}

/// Say what would happen to a request, and why
#[utoipa::path(post, path = "/api/v1/ai/explain", tag = "explain", request_body = ExplainForm,
    responses((status = OK, body = One<Explanation>)))]
async fn explain(session: Reader, bytes: Bytes) -> Answer<One<Explanation>> {
    let form: ExplainForm = Body::parse(&bytes)?.read()?;
    let (gateway, token) = (session.gateway, &session.token);
    let key = gateway
        .snapshot()
        .keys()
        .by_name_or_id(&form.key, |key| token.governs(Some(key.organization_id)));
    let question = ExplainRequest {
        operation: Operation::from_name(form.endpoint.as_deref()).named("endpoint")?,
        key: key.ok_or_else(|| AdminError::not_found("key"))?,
        body: Body::member_as_written(&bytes, "request"),
        address: form.ip,
    };
    Ok(one(
        crate::pipeline::explain::explain(gateway, question).await
    ))
}
