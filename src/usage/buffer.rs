//! What has happened since the store was last written. Each thread notes it in a batch of its own.
//!
//! Rows of the request log are bounded, and past the bound dropped and counted. Totals never are.

use std::collections::{HashMap, HashSet};
use std::mem;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use thread_local::ThreadLocal;
use uuid::Uuid;

use super::{RollupKey, Totals};
use crate::auth::VirtualKey;
use crate::limits::OTHER;
use crate::secret::mask_own;
use crate::sync::lock;
use crate::telemetry::{Facts, RequestId, RequestRecord};
use crate::types::Money;
use crate::types::UnixMicros;

const MAX_ROWS: usize = 50_000;
/// Anyone can cause these, so they must not be able to fill the disk or crowd others out.
const MAX_KEYLESS_ROWS: usize = 50;

/// A request that has ended.
pub struct UsageEntry {
    pub id: RequestId,
    pub ended_at: UnixMicros,
    pub key: Option<Arc<VirtualKey>>,
    pub route: Option<&'static str>,
    /// Set if the request was sent on.
    pub provider: Option<Arc<str>>,
    pub model: Option<Arc<str>>,
    /// Whether the model may have roll-ups of its own.
    pub is_model_known: bool,
    pub aliases: Option<Arc<str>>,
    pub user: Option<Arc<str>>,
    pub status: u16,
    pub error: Option<&'static str>,
    pub streams: bool,
    pub input_tokens: u64,
    pub cached_tokens: u64,
    pub output_tokens: u64,
    /// `None` where the price is not known.
    pub cost: Option<Money>,
    pub is_estimated: bool,
    pub duration: Duration,
}

impl UsageEntry {
    /// As a refusal. A request that was sent on has more to add.
    pub fn of(record: &RequestRecord, facts: &Facts, now: UnixMicros) -> Self {
        let usage = facts.usage.unwrap_or_default();
        Self {
            id: record.id,
            ended_at: now,
            key: facts.key.clone(),
            route: facts.route,
            provider: None,
            model: facts.model.as_deref().map(|model| mask_own(model).into()),
            is_model_known: false,
            aliases: None,
            user: facts.user.clone(),
            status: facts.status.unwrap_or(RequestRecord::CLIENT_CLOSED),
            error: facts.error,
            streams: facts.streams,
            input_tokens: usage.input,
            cached_tokens: usage.cache_read,
            output_tokens: usage.output,
            cost: facts.usage.map_or(Some(Money::ZERO), |_| facts.cost),
            is_estimated: facts.is_estimated,
            duration: record.started.elapsed(),
        }
    }

    pub fn is_error(&self) -> bool {
        self.status >= 400 && self.status != RequestRecord::CLIENT_CLOSED
    }

    fn group(&self) -> Option<RollupKey> {
        let (key, provider) = (self.key.as_ref()?, self.provider.clone()?);
        let model = self.model.clone().filter(|_| self.is_model_known);
        Some(RollupKey {
            hour: self.ended_at.floor(UnixMicros::HOUR),
            key: key.id,
            key_name: key.name.clone(),
            organization: key.organization_id,
            provider,
            model: model.unwrap_or_else(|| OTHER.into()),
            aliases: self.aliases.clone(),
            user: self.user.clone(),
        })
    }
}

/// What calls of `keys.verifyKey` are counted by. Each counts once without a tag, and once for each.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Verification {
    pub day: UnixMicros,
    /// Its id, name and organization.
    pub key: Option<(Uuid, Arc<str>, Uuid)>,
    pub code: &'static str,
    pub tag: Option<Box<str>>,
}

#[derive(Default)]
pub struct UsageBatch {
    pub rows: Vec<UsageEntry>,
    pub dropped_rows: u64,
    pub totals: HashMap<RollupKey, Totals>,
    pub verifications: HashMap<Verification, u64>,
    /// Those whose last use or credits may have changed.
    pub keys: HashSet<Uuid>,
    keyless_rows: usize,
}

impl UsageBatch {
    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
            && self.totals.is_empty()
            && self.verifications.is_empty()
            && self.keys.is_empty()
    }

    /// Keeps `entry` as a row, if there is room.
    pub fn keep_row(&mut self, entry: UsageEntry) {
        self.keyless_rows += usize::from(entry.key.is_none());
        if self.rows.len() < MAX_ROWS
            && (entry.key.is_some() || self.keyless_rows <= MAX_KEYLESS_ROWS)
        {
            self.rows.push(entry);
        } else {
            self.dropped_rows += 1;
        }
    }
}

#[derive(Default)]
pub struct UsageBuffer {
    batches: ThreadLocal<Mutex<UsageBatch>>,
}

impl UsageBuffer {
    pub fn record_request(&self, entry: UsageEntry, is_logged: bool) {
        let mut batch = lock(self.batches.get_or_default());
        if let Some(group) = entry.group() {
            batch
                .totals
                .entry(group)
                .or_default()
                .add(&Totals::of(&entry));
        }
        if let Some(key) = &entry.key {
            batch.keys.insert(key.id);
        }
        if is_logged {
            batch.keep_row(entry);
        }
    }

    pub fn record_verification(
        &self,
        key: Option<&Arc<VirtualKey>>,
        code: &'static str,
        tags: &[String],
        now: UnixMicros,
    ) {
        let mut batch = lock(self.batches.get_or_default());
        batch.keys.extend(key.map(|key| key.id));
        let tags = tags
            .iter()
            .filter(|_| key.is_some())
            .map(|tag| Some(tag.as_str().into()));
        for tag in tags.chain([None]) {
            let counted = Verification {
                day: now.floor(UnixMicros::DAY),
                key: key.map(|key| (key.id, key.name.clone(), key.organization_id)),
                code,
                tag,
            };
            *batch.verifications.entry(counted).or_default() += 1;
        }
    }

    /// The key was used for something that is neither logged nor counted.
    pub fn record_key_use(&self, key: &VirtualKey) {
        lock(self.batches.get_or_default()).keys.insert(key.id);
    }

    /// Empties the buffer, and returns each thread's batch.
    pub fn take(&self) -> Vec<UsageBatch> {
        (self.batches.iter())
            .map(|batch| mem::take(&mut *lock(batch)))
            .collect()
    }
}
