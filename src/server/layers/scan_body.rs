//! Reads the body of a request for a model, and validates it in one scan.

use std::time::{Duration, Instant};

use http::header::CONTENT_TYPE;

use super::authenticate::admit_request;
use super::endpoint::Admitted;
use crate::auth::Principal;
use crate::pipeline::{ClientRequest, RequestContext};
use crate::request_body::{RequestBody, is_form_content_type};
use crate::server::layer::{LayerResult, Next};
use crate::server::request::InboundRequest;
use crate::server::routes::BodyFormat;
use crate::types::ApiError;

/// A request whose body took longer than this to arrive is admitted again.
const SLOW_BODY: Duration = Duration::from_millis(20);

pub struct Scanned {
    pub request: Box<RequestContext>,
    pub principal: Principal,
    _sealed: (),
}

pub async fn scan_body(mut admitted: Admitted, next: impl Next<Scanned>) -> LayerResult {
    let (request, operation) = (&mut admitted.request, admitted.operation);
    let max_bytes = request.snapshot.config.server.max_body_bytes;
    let bytes = request.read_body(max_bytes).await?;
    if request.connection.permit.is_overloaded() {
        return Err(ApiError::Overloaded.into());
    }
    let received = Instant::now();
    // A client can hold its body back until after its key has been revoked or narrowed.
    if received - request.record.started > SLOW_BODY {
        request.snapshot = request.state.snapshot();
        admitted.principal = admit_request(request, Some(operation.kind))?;
    }

    let content_type = request.head.headers.get(CONTENT_TYPE);
    if admitted.body_format == BodyFormat::Json && content_type.is_some_and(is_form_content_type) {
        let advice = "This route takes JSON. Only images and audio take multipart forms.";
        return Err(ApiError::bad_request(advice).into());
    }
    let body = RequestBody::scan(operation, content_type, bytes)?;
    let scanned = Scanned {
        request: into_context(*admitted.request, admitted.route, body, received),
        principal: admitted.principal,
        _sealed: (),
    };
    next.run(scanned).await
}

fn into_context(
    request: InboundRequest,
    route: &'static str,
    body: RequestBody,
    received: Instant,
) -> Box<RequestContext> {
    let client = ClientRequest {
        route: Some(route),
        protocol: request.protocol,
        uri: request.head.uri,
        headers: request.head.headers,
        body,
        received,
        active: request.active,
    };
    RequestContext::new(request.state, request.snapshot, request.record, client)
}
