//! Routing as a request meets it: its key's rate first, then the cascade, then `allowed_routes`.

use std::fmt;
use std::time::{Duration, Instant};

use super::errands::KeyErrands;
use super::ticket::Ticket;
use super::{Inquiry, headers};
use crate::auth::{Principal, refusal};
use crate::routing::{Router, RoutingMethod, Score};
use crate::telemetry::log;
use crate::types::ApiError;
use crate::types::UnixMicros;

impl Inquiry {
    pub async fn route(&mut self, caller: &Principal) -> Result<(), ApiError> {
        let payload = &self.sent.payload;
        let router = self.view.router.as_ref();
        match router.filter(|_| payload.operation().is_routable()) {
            Some(router) if router.takes(payload.model()) => {
                let router = router.clone();
                // Boxed, so that a request that names its model does not carry room for it.
                Box::pin(self.choose_route(&router, caller)).await
            }
            Some(_) => {
                self.report(Duration::ZERO);
                Ok(())
            }
            None => Ok(()),
        }
    }

    async fn choose_route(&mut self, router: &Router, caller: &Principal) -> Result<(), ApiError> {
        self.take_ticket(caller).await?;
        let (errands, began) = (KeyErrands::new(self, caller), Instant::now());
        let decision = router.decide(&self.sent.payload, &errands).await;
        let verdict = caller.check_route(&decision.route().name);
        self.decision = Some(decision.into());
        self.report(began.elapsed());
        verdict
    }

    async fn take_ticket(&mut self, caller: &Principal) -> Result<(), ApiError> {
        let (gateway, now) = (self.gateway, UnixMicros::now());
        let claim = self.request_claim(caller, || self.sent.payload.demand(false).likely_input());
        if claim.checks.is_empty() {
            return Ok(());
        }
        let decision = gateway.limiter.reserve(&claim, now).await;
        let readings = decision.statuses;
        let Some((holds, _)) = decision.grant else {
            headers::rate_limits(&claim, &readings, now, &mut self.notices);
            return Err(refusal(&claim, &readings, now));
        };
        self.ticket = (!self.is_dry_run).then(|| {
            Box::new(Ticket {
                gateway,
                claim,
                readings,
                holds,
                granted_at: now,
                is_used: false.into(),
            })
        });
        Ok(())
    }

    /// Counts and logs the decision, or that the client has named its model.
    fn report(&self, latency: Duration) {
        if self.is_dry_run {
            return;
        }
        let (metrics, decision) = (&self.gateway.metrics, self.decision.as_deref());
        let (method, route, confidence) = decision
            .map_or((RoutingMethod::Explicit, "", 1.0), |it| {
                (it.method, it.route().name.as_str(), it.confidence)
            });
        metrics.count_routing_decision(method.name(), route);
        if let Some((layer, failure)) = decision.and_then(|it| it.failure()) {
            metrics.count_routing_failure(layer.name(), failure.reason());
        }
        let cascade = fmt::from_fn(|f| match decision {
            Some(decision) => (decision.steps().enumerate()).try_for_each(|(index, step)| {
                write!(f, "{}{step}", if index > 0 { "," } else { "" })
            }),
            None => f.write_str(method.name()),
        });
        let key = self.record.facts().key_label.clone();
        let message = format_args!(
            "semantic routing: key={} method={} route={} model={} confidence={} \
             latency={}ms cascade=[{cascade}]",
            quoted(key.as_deref().unwrap_or_default()),
            method.name(),
            quoted(route),
            quoted(self.model().unwrap_or_default()),
            Score(confidence),
            latency.as_millis() as u64,
        );
        log::info(message, self.record.id);
    }
}

fn quoted(text: &str) -> impl fmt::Display {
    fmt::from_fn(move |f| match text.contains(['\'', '\\']) {
        true => write!(f, "'{}'", text.replace('\\', "\\\\").replace('\'', "\\'")),
        false => write!(f, "'{text}'"),
    })
}
