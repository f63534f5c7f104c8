//! The way of a request, from top to bottom.
//!
//! From `authenticate` on, each stage hands the next a type that only it can make. So a route that
//! skips a check does not compile. The list is in parts, since the time that it takes to
//! compile doubles with each layer of one.

use tower::ServiceBuilder;

use super::exchange::Exchange;
use super::stage::{Next, Outcome, stage};
use super::stages::*;

pub fn main(exchange: Box<Exchange>) -> impl Future<Output = Outcome> + Send {
    ServiceBuilder::new()
        // Every answer gets its request id, and a line in the access log.
        .layer(stage(observe))
        // Above the refusals, so that a browser may read those too.
        .layer(stage(cors))
        // The one place where a refusal becomes an answer.
        .layer(stage(explain_refusals))
        // `/health`, `/ready` and `/metrics` need no key.
        .layer(stage(public_routes))
        .service_fn(guarded)
        .run(exchange)
}

fn guarded(exchange: Box<Exchange>) -> impl Future<Output = Outcome> + Send {
    ServiceBuilder::new()
        // `/console` takes a sign-in, and calls `/api` with its token.
        .layer(stage(console_routes))
        // `/api` takes admin tokens, and no keys.
        .layer(stage(admin_routes))
        // `keys.verifyKey` has the key in its body.
        .layer(stage(verify_key))
        .service_fn(keyed)
        .run(exchange)
}

pub fn keyed(exchange: Box<Exchange>) -> impl Future<Output = Outcome> + Send {
    ServiceBuilder::new()
        // Everything else needs a key, before any of its body is read.
        .layer(stage(authenticate))
        // Answers `/v1/models` and `/v1/key`, and checks the endpoint of the rest.
        .layer(stage(match_route))
        // Reads the body, and refuses one that could be read in two ways.
        .layer(stage(scan))
        .service_fn(for_a_model)
        .run(exchange)
}

fn for_a_model(request: Scanned) -> impl Future<Output = Outcome> + Send {
    ServiceBuilder::new()
        // From `auto` to a route and its model, if the key may use that route.
        .layer(stage(route))
        // From the model's name to its targets.
        .layer(stage(resolve))
        // The allowlists, on what was resolved.
        .layer(stage(authorize))
        // Limits and budgets, all or none. From here on, every ending settles.
        .layer(stage(reserve))
        // Calls a provider, or the next if that fails, and relays the answer.
        .service_fn(dispatch)
        .run(request)
}

/// For the listener of `admin.listen`.
pub fn admin(exchange: Box<Exchange>) -> impl Future<Output = Outcome> + Send {
    ServiceBuilder::new()
        .layer(stage(observe))
        .layer(stage(cors))
        .layer(stage(explain_refusals))
        .layer(stage(public_routes))
        .layer(stage(console_routes_too))
        .service_fn(admin_routes_only)
        .run(exchange)
}

/// For the listener of `metrics.listen`.
pub fn metrics(exchange: Box<Exchange>) -> impl Future<Output = Outcome> + Send {
    ServiceBuilder::new()
        .layer(stage(observe))
        .layer(stage(explain_refusals))
        .service_fn(public_routes_only)
        .run(exchange)
}
