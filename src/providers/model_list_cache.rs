//! The cached list of the models that an account can use. Asking an endpoint for it is also that
//! endpoint's health check.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;

use super::Upstream;
use super::listing::{self, Listing};
use crate::types::UnixMicros;

const PATIENCE: Duration = Duration::from_secs(2);
/// How soon a list that could not be had is asked for again.
const RETRY_AFTER: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct ModelListCache {
    known: ArcSwap<Known>,
    /// Held while the provider is asked, so that it is asked once.
    asking: tokio::sync::Mutex<()>,
    is_renewal_queued: AtomicBool,
}

#[derive(Default)]
struct Known {
    /// The last list that the provider gave, however long ago.
    listing: Arc<Listing>,
    asked_at: Option<Instant>,
    has_failed: bool,
}

impl Known {
    fn is_older_than(&self, max_age: Duration) -> bool {
        let max_age = if self.has_failed {
            max_age.min(RETRY_AFTER)
        } else {
            max_age
        };
        self.asked_at.is_none_or(|at| at.elapsed() >= max_age)
    }
}

impl ModelListCache {
    /// Keeps what is known, but has the provider asked again: its key may have changed.
    pub fn expire(&self) {
        self.known.rcu(|known| Known {
            listing: known.listing.clone(),
            asked_at: None,
            has_failed: known.has_failed,
        });
    }
}

impl Upstream {
    /// By the last list that it gave.
    pub(super) fn lists(&self, model: &str) -> bool {
        self.roster.known.load().listing.has(model)
    }

    pub(super) fn fails_its_checks(&self) -> bool {
        self.endpoint.is_some() && self.roster.known.load().has_failed
    }

    pub(super) fn was_ever_asked(&self) -> bool {
        self.roster.known.load().asked_at.is_some()
    }

    /// Its list, which is asked for again if it is older than `max_age`.
    pub(super) async fn listing(&self, max_age: Duration) -> Arc<Listing> {
        let known = &self.roster.known;
        if known.load().is_older_than(max_age) {
            let _only_asker = self.roster.asking.lock().await;
            if known.load().is_older_than(max_age) {
                self.renew_listing().await;
            }
        }
        known.load().listing.clone()
    }

    pub(super) fn renew_listing_in_background(self: &Arc<Self>, max_age: Duration) {
        let roster = &self.roster;
        if roster.known.load().is_older_than(max_age)
            && !roster.is_renewal_queued.swap(true, Relaxed)
        {
            let account = self.clone();
            tokio::spawn(async move {
                account.listing(max_age).await;
                account.roster.is_renewal_queued.store(false, Relaxed);
            });
        }
    }

    async fn renew_listing(&self) {
        let (began, provider) = (UnixMicros::now(), &self.spec.name);
        let patience = (self.endpoint.as_ref()).map_or(PATIENCE, |it| it.check.timeout);
        let fetched = listing::fetch(self, patience).await;
        let previous = self.roster.known.load();
        match (&fetched, previous.has_failed, self.endpoint_name()) {
            (Err(why), false, None) => {
                tracing::info!("the provider `{provider}` did not list its models: {why}");
            }
            (Err(why), false, Some(name)) => {
                tracing::warn!("the endpoint `{name}` of `{provider}` failed its check: {why}");
            }
            (Ok(_), true, Some(name)) => {
                tracing::info!("the endpoint `{name}` of `{provider}` is healthy again");
            }
            _ => {}
        }
        if fetched.is_ok() {
            self.client.breaker.record_success(began);
        }
        self.roster.known.store(Arc::new(Known {
            has_failed: fetched.is_err(),
            listing: fetched.map_or_else(|_| previous.listing.clone(), Arc::new),
            asked_at: Some(Instant::now()),
        }));
    }
}
