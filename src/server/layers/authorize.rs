//! Checks the request's model, and its semantic route if it has one, against the principal's rules.

use super::scan_body::Scanned;
use crate::pipeline::{self, Authorization, RequestContext};
use crate::server::layer::{LayerResult, Next};

pub struct Authorized {
    pub request: Box<RequestContext>,
    pub authorization: Authorization,
    _sealed: (),
}

pub async fn authorize(scanned: Scanned, next: impl Next<Authorized>) -> LayerResult {
    let authorized = Authorized {
        authorization: pipeline::authorize(&scanned.request, scanned.principal).await?,
        request: scanned.request,
        _sealed: (),
    };
    next.run(authorized).await
}
