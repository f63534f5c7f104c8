//! What waits for the store. It stays here, and is added to, until a write succeeds.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use uuid::Uuid;

use super::{RollupKey, UsageBatch, Verification};
use crate::limits::{MAX_USERS, OTHER};
use crate::secret::mask_own;
use crate::types::Money;
use crate::types::UnixMicros;

const MAX_TAGS: usize = 1000;
/// Some servers answer to any name.
const MAX_FREE_MODELS: usize = 1000;

#[derive(Default)]
pub struct PendingUsage {
    pub batch: UsageBatch,
    /// The ids of alerts that have been posted, and when their periods end.
    pub alerts: Vec<(String, Option<UnixMicros>)>,
    /// The day of `users` and `free_models`.
    day: UnixMicros,
    users: Names<MAX_USERS>,
    free_models: Names<MAX_FREE_MODELS>,
    tags: Names<MAX_TAGS>,
}

impl PendingUsage {
    /// Clients choose users, tags and some models, so past a limit those are merged as `other`.
    pub fn absorb(&mut self, batch: UsageBatch) {
        for (group, totals) in batch.totals {
            let group = self.bounded(group, totals.cost);
            self.batch.totals.entry(group).or_default().add(&totals);
        }
        for (counted, calls) in batch.verifications {
            let key = counted.key.as_ref().map_or(Uuid::nil(), |(id, ..)| *id);
            // PostgreSQL can't hold a NUL.
            let tag = (counted.tag.as_deref()).map(|tag| mask_own(tag).replace('\0', "\u{FFFD}"));
            let tag = tag.map(|tag| {
                if self.tags.admit(key, &tag) {
                    tag.into()
                } else {
                    OTHER.into()
                }
            });
            *(self
                .batch
                .verifications
                .entry(Verification { tag, ..counted }))
            .or_default() += calls;
        }
        self.batch.keys.extend(batch.keys);
        self.batch.dropped_rows += batch.dropped_rows;
        batch
            .rows
            .into_iter()
            .for_each(|row| self.batch.keep_row(row));
    }

    /// A tag that the store already counts.
    pub fn remember_tag(&mut self, key: Uuid, tag: &str) {
        self.tags.admit(key, tag);
    }

    fn bounded(&mut self, mut group: RollupKey, cost: Money) -> RollupKey {
        let day = group.hour.floor(UnixMicros::DAY);
        if day > self.day {
            (self.day, self.users, self.free_models) = (day, Names::default(), Names::default());
        }
        if (group.user.as_ref()).is_some_and(|user| !self.users.admit(group.key, user)) {
            group.user = Some(Arc::from(OTHER));
        }
        // What has a cost keeps its name: a budget on that model may be added later.
        if cost == Money::ZERO && !self.free_models.admit(group.key, &group.model) {
            group.model = OTHER.into();
        }
        group
    }
}

/// The hashes of up to `MAX` names for each key.
#[derive(Default)]
struct Names<const MAX: usize> {
    by_key: HashMap<Uuid, HashSet<u64>>,
    hasher: RandomState,
}

impl<const MAX: usize> Names<MAX> {
    fn admit(&mut self, key: Uuid, name: &str) -> bool {
        let (names, hash) = (
            self.by_key.entry(key).or_default(),
            self.hasher.hash_one(name),
        );
        names.contains(&hash) || name != OTHER && names.len() < MAX && names.insert(hash)
    }
}
