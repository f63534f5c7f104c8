//! Holds the resolved model against the key's lists.

use super::resolve::Resolved;
use super::scan::Body;
use super::{Exchange, Next, Outcome};
use crate::keys::Permit;

pub struct Authorized {
    pub exchange: Box<Exchange>,
    pub permit: Permit,
    pub body: Box<Body>,
    _sealed: (),
}

pub async fn authorize(request: Resolved, next: impl Next<Authorized>) -> Outcome {
    let Resolved {
        exchange,
        caller,
        body,
        target,
        ..
    } = request;
    if !caller.key().rules.models.are_unrestricted() {
        // A hosted tool's model runs at the same provider.
        for model in body.payload.tool_models()? {
            let providers = &exchange.config.providers;
            caller.check_model(&providers.target_at(target.provider(), &model))?;
        }
    }
    let authorized = Authorized {
        permit: caller.authorize(body.payload.operation().endpoint, target)?,
        exchange,
        body,
        _sealed: (),
    };
    next.run(authorized).await
}
