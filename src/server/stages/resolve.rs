//! Finds the provider of the model that the body names.

use super::scan::{Body, Scanned};
use super::{Exchange, Next, Outcome};
use crate::keys::Caller;
use crate::providers::Target;

pub struct Resolved {
    pub exchange: Box<Exchange>,
    pub caller: Caller,
    pub body: Box<Body>,
    pub target: Target,
    _sealed: (),
}

pub async fn resolve(request: Scanned, next: impl Next<Resolved>) -> Outcome {
    let Scanned {
        exchange,
        caller,
        body,
        ..
    } = request;
    let name = body.payload.model();
    let target = exchange.config.providers.resolve(name).await;
    {
        let mut facts = exchange.record.facts();
        facts.streams = body.payload.streams();
        facts.model = Some(target.as_ref().map_or(name, Target::model).to_owned());
        facts.provider = target.as_ref().ok().map(|to| to.provider().name().clone());
    }
    let resolved = Resolved {
        exchange,
        caller,
        body,
        target: target?,
        _sealed: (),
    };
    next.run(resolved).await
}
