//! Reads the body of a request for a model, and validates it in one scan.

use std::time::{Duration, Instant};

use http::header::CONTENT_TYPE;

use super::authenticate::admit_request;
use super::endpoint::ModelRequest;
use crate::auth::Principal;
use crate::pipeline::{ClientRequest, RequestContext};
use crate::request_body::{RequestBody, check_model_name, is_form_content_type};
use crate::server::layer::{LayerResult, Next};
use crate::server::request::InboundRequest;
use crate::server::routes::BodyFormat;
use crate::types::ApiError;

/// A request whose body took longer than this to arrive is model_request again.
const SLOW_BODY: Duration = Duration::from_millis(20);

pub struct Scanned {
    pub request: Box<RequestContext>,
    pub principal: Principal,
    _sealed: (),
}

pub async fn scan_body(mut model_request: ModelRequest, next: impl Next<Scanned>) -> LayerResult {
    let (request, operation) = (&mut model_request.request, model_request.operation);
    let max_bytes = request.snapshot.config.server.max_body_bytes;
    let bytes = request.read_body(max_bytes).await?;
    if request.connection.permit.is_overloaded() {
        return Err(ApiError::Overloaded.into());
    }
    let received = Instant::now();
    // A client can hold its body back until after its key has been revoked or narrowed.
    if received - request.start.time > SLOW_BODY {
        request.snapshot = request.state.snapshot();
        model_request.principal = admit_request(request, Some(operation.kind))?;
    }

    let content_type = request.head.headers.get(CONTENT_TYPE);
    if model_request.body_format == BodyFormat::Json
        && content_type.is_some_and(is_form_content_type)
    {
        let advice = "This route takes JSON. Only images and audio take multipart forms.";
        return Err(ApiError::bad_request(advice).into());
    }
    let body = RequestBody::scan(operation, content_type, bytes)?;
    let model_in_path = request.protocol.model_in_path(&request.head.uri);
    model_in_path.as_deref().map(check_model_name).transpose()?;
    let scanned = Scanned {
        request: into_context(
            *model_request.request,
            model_request.route,
            body,
            model_in_path,
            received,
        ),
        principal: model_request.principal,
        _sealed: (),
    };
    next.run(scanned).await
}

fn into_context(
    request: InboundRequest,
    route: &'static str,
    body: RequestBody,
    model_in_path: Option<String>,
    received: Instant,
) -> Box<RequestContext> {
    let client = ClientRequest {
        start: request.start,
        http_route: Some(route),
        protocol: request.protocol,
        uri: request.head.uri,
        headers: request.head.headers,
        body,
        model_in_path,
        received,
        active: request.active,
    };
    RequestContext::new(request.state, request.snapshot, request.record, client)
}
