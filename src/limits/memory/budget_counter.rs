//! What has been spent and reserved under a budget in its current period.

use std::collections::HashMap;

use super::BudgetState;
use crate::limits::{Budget, MAX_USERS, OTHER, Period};
use crate::types::{Money, UnixMicros};

pub struct BudgetCounter {
    /// How a hold refers to this counter. A counter that is dropped and recreated gets a new id.
    pub id: u64,
    /// Defines which spend is counted. Its amount is the lowest among the budgets that share this
    /// counter.
    pub budget: Budget,
    pub start: UnixMicros,
    /// Holds all the spend, or for a budget `per` user, that of the users past [`MAX_USERS`].
    shared: SpendBucket,
    users: HashMap<Box<str>, SpendBucket>,
    /// The largest budget amount under which even a small request was rejected in this period.
    pub exhausted_at: Option<Money>,
    /// False until the period's earlier spend has been added.
    pub is_seeded: bool,
}

#[derive(Clone, Copy, Default)]
pub struct SpendBucket {
    pub spent: Money,
    pub reserved: Money,
}

impl BudgetCounter {
    pub fn new(id: u64, budget: &Budget, now: UnixMicros) -> Self {
        Self {
            id,
            budget: budget.clone(),
            start: budget.period.start(now),
            shared: SpendBucket::default(),
            users: HashMap::new(),
            exhausted_at: None,
            is_seeded: false,
        }
    }

    /// Moves to the period that includes `now`. Reservations carry over, since they will be charged
    /// to the new period.
    pub fn advance(&mut self, now: UnixMicros) {
        let is_same_day = Period::Day.start(now) <= self.start;
        if is_same_day || self.budget.period.start(now) <= self.start {
            return;
        }
        self.start = self.budget.period.start(now);
        self.exhausted_at = None;
        self.users.retain(|_, bucket| bucket.reserved > Money::ZERO);
        for bucket in self.users.values_mut().chain([&mut self.shared]) {
            bucket.spent = Money::ZERO;
        }
    }

    pub fn is_shared(&self, user: &str) -> bool {
        let has_no_room = || self.users.len() >= MAX_USERS && !self.users.contains_key(user);
        self.budget.per.is_none() || user == OTHER || has_no_room()
    }

    pub fn bucket(&self, user: &str) -> SpendBucket {
        match self.is_shared(user) {
            true => self.shared,
            false => self.users.get(user).copied().unwrap_or_default(),
        }
    }

    pub fn bucket_mut(&mut self, user: &str) -> &mut SpendBucket {
        if self.is_shared(user) {
            return &mut self.shared;
        }
        self.users.entry(user.into()).or_default()
    }

    /// The shared bucket comes last, under the name [`OTHER`].
    pub fn spent_by_user(&self) -> Vec<(String, Money)> {
        let users = self.users.iter().map(|(user, bucket)| (&**user, bucket));
        let all = users.chain([(OTHER, &self.shared)]);
        all.map(|(user, bucket)| (user.to_owned(), bucket.spent))
            .collect()
    }

    /// The state of `budget`, which must be one of those that share this counter.
    pub fn state(&self, budget: &Budget) -> BudgetState {
        let buckets = self.users.values().copied().chain([self.shared]);
        let fullest = buckets
            .max_by_key(|bucket| bucket.spent)
            .unwrap_or_default();
        BudgetState {
            spent: fullest.spent,
            reserved: fullest.reserved,
            period_start: self.start,
            is_exhausted: self.exhausted_at >= Some(budget.usd),
        }
    }
}
