//! Turns a rejection from any layer below into a response.

use std::convert::Infallible;

use crate::server::layer::{LayerResult, Next};
use crate::server::request::InboundRequest;

pub async fn render_errors(
    request: Box<InboundRequest>,
    next: impl Next<Box<InboundRequest>>,
) -> LayerResult<Infallible> {
    let (state, protocol, record) = (request.state, request.protocol, request.record.clone());
    let start = request.start;
    let result = next.run(request).await;
    Ok(result.unwrap_or_else(|rejection| rejection.into_response(state, start, &record, protocol)))
}
