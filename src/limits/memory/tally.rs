//! What has been spent and reserved under a budget in its current period.

use std::collections::HashMap;

use super::BudgetState;
use crate::limits::{Budget, MAX_USERS, OTHER, Period};
use crate::types::Money;
use crate::types::UnixMicros;

pub struct Tally {
    /// Names it to a hold. One that is dropped and made again gets another.
    pub id: u64,
    /// Says which spend counts. Its amount is the least of the budgets that count that spend.
    pub budget: Budget,
    pub start: UnixMicros,
    /// For a budget `per` user, this is shared by those past the limit on users.
    shared: Pot,
    users: HashMap<Box<str>, Pot>,
    /// The largest amount under which even a small request was refused in this period.
    pub exhausted_at: Option<Money>,
    /// False until the period's earlier spend has been added.
    pub is_seeded: bool,
}

#[derive(Clone, Copy, Default)]
pub struct Pot {
    pub spent: Money,
    pub reserved: Money,
}

impl Tally {
    pub fn new(id: u64, budget: &Budget, now: UnixMicros) -> Self {
        Self {
            id,
            budget: budget.clone(),
            start: budget.period.start(now),
            shared: Pot::default(),
            users: HashMap::new(),
            exhausted_at: None,
            is_seeded: false,
        }
    }

    /// What is reserved carries over: it will be spent in the new period.
    pub fn advance(&mut self, now: UnixMicros) {
        let is_same_day = Period::Day.start(now) <= self.start;
        if is_same_day || self.budget.period.start(now) <= self.start {
            return;
        }
        self.start = self.budget.period.start(now);
        self.exhausted_at = None;
        self.users.retain(|_, pot| pot.reserved > Money::ZERO);
        for pot in self.users.values_mut().chain([&mut self.shared]) {
            pot.spent = Money::ZERO;
        }
    }

    pub fn is_shared(&self, user: &str) -> bool {
        let has_no_room = || self.users.len() >= MAX_USERS && !self.users.contains_key(user);
        self.budget.per.is_none() || user == OTHER || has_no_room()
    }

    pub fn pot(&self, user: &str) -> Pot {
        match self.is_shared(user) {
            true => self.shared,
            false => self.users.get(user).copied().unwrap_or_default(),
        }
    }

    pub fn pot_mut(&mut self, user: &str) -> &mut Pot {
        if self.is_shared(user) {
            return &mut self.shared;
        }
        self.users.entry(user.into()).or_default()
    }

    /// The pot that is shared comes last, under the name that leads to it.
    pub fn spent_by_user(&self) -> Vec<(String, Money)> {
        let users = self.users.iter().map(|(user, pot)| (&**user, pot));
        let all = users.chain([(OTHER, &self.shared)]);
        all.map(|(user, pot)| (user.to_owned(), pot.spent))
            .collect()
    }

    /// For one of the budgets that it counts for.
    pub fn state(&self, budget: &Budget) -> BudgetState {
        let pots = self.users.values().copied().chain([self.shared]);
        let fullest = pots.max_by_key(|pot| pot.spent).unwrap_or_default();
        BudgetState {
            spent: fullest.spent,
            reserved: fullest.reserved,
            period_start: self.start,
            is_exhausted: self.exhausted_at >= Some(budget.usd),
        }
    }
}
