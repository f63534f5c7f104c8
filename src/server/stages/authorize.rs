//! Holds the targets, and their fallbacks, against the key's lists.

use super::resolve::Resolved;
use super::{Next, Outcome};
use crate::auth::Permit;
use crate::pipeline::Inquiry;

pub struct Authorized {
    pub inquiry: Box<Inquiry>,
    pub permit: Permit,
    _sealed: (),
}

pub async fn authorize(request: Resolved, next: impl Next<Authorized>) -> Outcome {
    let Resolved {
        inquiry,
        caller,
        targets,
        ..
    } = request;
    let authorized = Authorized {
        permit: inquiry.authorize(caller, targets, |_| {}).await?,
        inquiry,
        _sealed: (),
    };
    next.run(authorized).await
}
