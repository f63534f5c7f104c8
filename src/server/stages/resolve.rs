//! Finds the targets of the model that the body or its route names.

use super::route::Routed;
use super::{Next, Outcome};
use crate::auth::Principal;
use crate::pipeline::Inquiry;
use crate::providers::Target;

pub struct Resolved {
    pub inquiry: Box<Inquiry>,
    pub caller: Principal,
    pub targets: Vec<Target>,
    _sealed: (),
}

pub async fn resolve(request: Routed, next: impl Next<Resolved>) -> Outcome {
    let Routed {
        inquiry, caller, ..
    } = request;
    let resolved = Resolved {
        targets: inquiry.resolve(&caller).await?,
        inquiry,
        caller,
        _sealed: (),
    };
    next.run(resolved).await
}
