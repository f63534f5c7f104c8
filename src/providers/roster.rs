//! What is known of a provider's models: those that it lists, and those that it has served.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;

use super::Provider;
use super::listing::{self, Listing};
use crate::dialects::Format;

const PATIENCE: Duration = Duration::from_secs(2);
/// How soon a list that could not be had is asked for again.
const RETRY_AFTER: Duration = Duration::from_secs(10);
/// Some servers answer to any name, so this can't be left to grow.
const MAX_SERVED: usize = 10_000;

#[derive(Default)]
pub struct Roster {
    known: ArcSwap<Known>,
    /// Held while the provider is asked, so that it is asked once.
    asking: tokio::sync::Mutex<()>,
    is_renewal_queued: AtomicBool,
    served: papaya::HashSet<Box<str>>,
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

impl Roster {
    pub fn note_served(&self, model: &str) {
        let served = self.served.pin();
        if !served.contains(model) && served.len() < MAX_SERVED {
            served.insert(model.into());
        }
    }

    pub fn has_served(&self, model: &str) -> bool {
        self.served.pin().contains(model)
    }

    /// Keeps what is known, but has the provider asked again: its key may have changed.
    pub fn expire(&self) {
        self.known.rcu(|known| Known {
            listing: known.listing.clone(),
            ..Known::default()
        });
    }
}

impl Provider {
    /// By the last list that it gave.
    pub(super) fn lists(&self, model: &str) -> bool {
        self.roster.known.load().listing.has(model)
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
            let provider = self.clone();
            tokio::spawn(async move {
                provider.listing(max_age).await;
                provider.roster.is_renewal_queued.store(false, Relaxed);
            });
        }
    }

    async fn renew_listing(&self) {
        let is_callable = (self.dialects.iter())
            .any(|dialect| dialect.carries(Format::Media) || dialect.carries(Format::Messages));
        let Some(account) = self.account.as_ref().filter(|_| is_callable) else {
            return;
        };
        let fetched = listing::fetch(self, account, PATIENCE).await;
        let previous = self.roster.known.load();
        if let (Err(why), false) = (&fetched, previous.has_failed) {
            tracing::info!(
                "the provider `{}` did not list its models: {why}",
                self.name
            );
        }
        self.roster.known.store(Arc::new(Known {
            has_failed: fetched.is_err(),
            listing: fetched.map_or_else(|_| previous.listing.clone(), Arc::new),
            asked_at: Some(Instant::now()),
        }));
    }
}
