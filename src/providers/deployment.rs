//! The places that a request can be sent to, best first. A place is an endpoint, a credential and
//! a model.

use std::sync::Arc;
use std::time::Duration;

use super::balance::{self, Fingerprint, Share};
use super::{Backend, Target, Tenant, Upstream};
use crate::types::UnixMicros;

/// An endpoint that fails its checks has no time at which it is due, so it is given this one.
const DUE_AFTER_A_FAILED_CHECK: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct Deployment {
    /// An index into the targets that it was found for.
    pub target: usize,
    pub backend: Backend,
    /// Set while it is left out.
    pub paused_until: Option<UnixMicros>,
}

/// Those that are left out come last, in the order in which they are due. Nothing is counted, so
/// asking twice gives the same order.
pub fn deployments(
    targets: &[Target],
    tenant: Tenant,
    conversation: Option<Fingerprint>,
    now: UnixMicros,
) -> Vec<Deployment> {
    let places_of = |index: usize| targets[index].places(index, tenant, conversation, now);
    if targets.len() == 1 {
        return places_of(0);
    }
    let (mut places, mut start) = (Vec::new(), 0);
    for equals in targets.chunk_by(Target::shares_load_with) {
        let each = (start..start + equals.len()).map(places_of);
        let (mut ready, left_out): (Vec<_>, Vec<_>) = each.partition(|places| {
            places
                .first()
                .is_some_and(|place| place.paused_until.is_none())
        });
        if let Some(named) = equals[0].model_group() {
            balance::order(&mut ready, &named.turn, conversation, |places| {
                let target = &targets[places[0].target];
                Share {
                    id: Fingerprint::of(target.qualified()),
                    weight: target.weight(),
                    in_flight: 0,
                }
            });
        }
        places.extend(ready.into_iter().chain(left_out).flatten());
        start += equals.len();
    }
    places.sort_by_key(|place| place.paused_until);
    places
}

impl Target {
    /// Whether it has more than one place.
    pub fn has_alternatives(&self, tenant: Tenant) -> bool {
        (self.accounts(tenant)).is_some_and(|accounts| accounts.all.len() > 1)
    }

    /// It has been given a request, so the next goes to one of its equals.
    pub fn advance_round_robin(&self, tenant: Tenant) {
        self.model_group().inspect(|named| named.turn.advance());
        let several = self.accounts(tenant).filter(|it| it.all.len() > 1);
        several.inspect(|accounts| accounts.turn.advance());
    }

    fn places(
        &self,
        index: usize,
        tenant: Tenant,
        conversation: Option<Fingerprint>,
        now: UnixMicros,
    ) -> Vec<Deployment> {
        let place = |access, due| Deployment {
            target: index,
            backend: access,
            paused_until: due,
        };
        if self.provider().spec.provider_type.is_echo() {
            return vec![place(Backend::Echo, None)];
        }
        let Some(accounts) = self.accounts(tenant) else {
            return Vec::new();
        };
        let model = self.model();
        let lists_it =
            |account: &&Arc<Upstream>| account.endpoint.is_some() && account.lists(model);
        let is_listed = accounts.all.iter().any(|account| lists_it(&account));
        let mut places: Vec<_> = (accounts.all.iter())
            .filter(|account| !is_listed || lists_it(account))
            .map(|account| place(Backend::Upstream(account.clone()), due(account, model, now)))
            .collect();
        let mut left_out: Vec<_> = places
            .extract_if(.., |it| it.paused_until.is_some())
            .collect();
        balance::order(&mut places, &accounts.turn, conversation, |place| {
            place.backend.upstream().expect("it is no echo").share()
        });
        left_out.sort_by_key(|place| place.paused_until);
        places.append(&mut left_out);
        places
    }
}

fn due(account: &Upstream, model: &str, now: UnixMicros) -> Option<UnixMicros> {
    let by_check = (account.fails_its_checks()).then(|| now + DUE_AFTER_A_FAILED_CHECK);
    let by_model = account.model_pause(model).and_then(|it| it.until(now));
    (by_check.max(by_model))
        .max(account.client.breaker.until(now))
        .max(account.rejection.until(now))
}
