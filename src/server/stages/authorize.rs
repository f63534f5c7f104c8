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
        targets,
        ..
    } = request;
    let permit = caller.authorize(body.payload.operation().endpoint, targets)?;
    let (caller, target) = (permit.caller(), permit.target());
    if !caller.key().rules.allow_every_model() {
        // A hosted tool's model runs at the same provider.
        for model in body.payload.tool_models()? {
            caller.check_model(
                &exchange
                    .providers(caller)
                    .target_at(target.provider(), &model),
            )?;
        }
    }
    {
        let mut facts = exchange.record.facts();
        facts.streams = body.payload.streams();
        facts.provider = Some(target.provider().name().clone());
        if target.requested() != target.model() {
            facts.model = Some(target.model().to_owned());
        }
    }
    let authorized = Authorized {
        permit,
        exchange,
        body,
        _sealed: (),
    };
    next.run(authorized).await
}
