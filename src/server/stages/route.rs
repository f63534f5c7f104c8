//! Gives a route to a request that leaves its model to the gateway.

use super::observe::refuse_with_notices;
use super::scan::Scanned;
use super::{Next, Outcome};
use crate::auth::Principal;
use crate::pipeline::Inquiry;

pub struct Routed {
    pub inquiry: Box<Inquiry>,
    pub caller: Principal,
    _sealed: (),
}

pub async fn route(request: Scanned, next: impl Next<Routed>) -> Outcome {
    let Scanned {
        mut inquiry,
        caller,
        ..
    } = request;
    if let Err(error) = inquiry.route(&caller).await {
        return Ok(refuse_with_notices(inquiry, &error));
    }
    let routed = Routed {
        inquiry,
        caller,
        _sealed: (),
    };
    next.run(routed).await
}
