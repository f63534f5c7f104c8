//! The health checks of the providers' `endpoints`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::{Providers, Upstream};

/// How soon an endpoint that a stored credential has brought into use is noticed.
const LONGEST_TICK: Duration = Duration::from_secs(1);

impl Providers {
    /// Starts the checks that are due, and says when to call it again.
    pub fn check_endpoints(&self) -> Duration {
        let intervals = self.checked_accounts().map(|(account, interval)| {
            account.renew_listing_in_background(interval);
            interval / 4
        });
        intervals.fold(LONGEST_TICK, Duration::min)
    }

    /// Until then, a request could go to an endpoint that is down or lacks its model.
    pub async fn await_first_checks(&self) {
        let accounts = self.checked_accounts();
        join_all(accounts.map(|(account, interval)| account.listing(interval))).await;
    }

    /// Each endpoint's name, and whether it passes its checks and takes connections.
    pub fn endpoint_health(&self) -> BTreeMap<&str, bool> {
        let mut health = BTreeMap::new();
        for (account, _) in self.checked_accounts() {
            let name = account.endpoint_name().unwrap_or_default();
            *health.entry(name).or_default() |=
                !account.fails_its_checks() && !account.client.breaker.is_failing();
        }
        health
    }

    fn checked_accounts(&self) -> impl Iterator<Item = (&Arc<Upstream>, Duration)> {
        let providers = self.all.iter().filter(|it| !it.spec.endpoints.is_empty());
        (providers.flat_map(|provider| provider.checked_accounts()))
            .filter_map(|account| Some((account, account.endpoint.as_ref()?.check.interval)))
    }
}
