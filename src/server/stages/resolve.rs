//! Finds the provider of the model that the body names.

use super::scan::{Body, Scanned};
use super::{Exchange, Next, Outcome};
use crate::keys::Caller;
use crate::providers::Target;

pub struct Resolved {
    pub exchange: Box<Exchange>,
    pub caller: Caller,
    pub body: Box<Body>,
    /// Best first.
    pub targets: Vec<Target>,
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
    let targets = exchange.providers(&caller).resolve(name).await;
    exchange.record.facts().model = Some(name.to_owned());
    let resolved = Resolved {
        exchange,
        caller,
        body,
        targets: targets?,
        _sealed: (),
    };
    next.run(resolved).await
}
