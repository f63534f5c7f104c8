//! The meters of one process. Each subject has its own lock, and a claim takes its few in the order
//! of their ids.

mod subject;
mod tally;
mod window;

use std::collections::BinaryHeap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use uuid::Uuid;

pub use subject::CreditBalance;

use super::reservation::Held;
use super::{
    Budget, Credits, Holds, Limit, LimitDecision, Mode, Period, ReservationRequest, Settlement,
    Spend,
};
use crate::sync::lock;
use crate::types::ModelNames;
use crate::types::Money;
use crate::types::UnixMicros;
use subject::SubjectCounters;
use tally::Tally;

#[derive(Default)]
pub struct MemoryLimiter {
    subjects: papaya::HashMap<Uuid, Mutex<SubjectCounters>, foldhash::fast::RandomState>,
    tallies_made: AtomicU64,
}

/// For a budget `per` user, the figures are those of the user who has spent most.
pub struct BudgetState {
    pub spent: Money,
    pub reserved: Money,
    pub period_start: UnixMicros,
    /// A hard budget stops just short of its amount. This says that it has.
    pub is_exhausted: bool,
}

impl BudgetState {
    /// The part of `budget` that is gone. One that admits no more is at 1 or over.
    pub fn used(&self, budget: &Budget) -> f64 {
        let part = f64::from(self.spent) / f64::from(budget.usd);
        if self.is_exhausted || budget.usd == Money::ZERO {
            1.0
        } else {
            part
        }
    }
}

/// A roll-up from the store.
pub struct StoredSpend<'a> {
    pub key: Uuid,
    pub organization: Uuid,
    pub names: ModelNames<'a>,
    pub user: &'a str,
    /// `None` is all time.
    pub day: Option<UnixMicros>,
    pub cost: Money,
}

impl MemoryLimiter {
    pub fn reserve(&self, claim: &ReservationRequest<'_>, now: UnixMicros) -> LimitDecision {
        match claim.checks.is_empty() {
            true => LimitDecision {
                grant: Some(Default::default()),
                ..LimitDecision::default()
            },
            false => self.decide(claim, now),
        }
    }

    pub fn settle(&self, Holds(holds): Holds, settlement: &Settlement<'_>, now: UnixMicros) {
        // Charged before the holds go, so that the money is never free twice.
        if settlement.cost > Money::ZERO {
            self.with(settlement.key, |key| key.charge(settlement, now));
            self.peek(settlement.organization, |it| it.charge(settlement, now));
        }
        for Held { subject, hold, .. } in &holds {
            self.peek(*subject, |subject| subject.release(hold, settlement, now));
        }
    }

    pub fn refund(&self, claim: &ReservationRequest<'_>, granted_at: UnixMicros) {
        for ask in &claim.checks {
            self.peek(ask.subject, |it| it.refund(&ask.limit, granted_at));
        }
    }

    pub(super) fn decide(&self, claim: &ReservationRequest<'_>, now: UnixMicros) -> LimitDecision {
        let subjects = self.subjects.pin();
        let mut ids: Vec<_> = claim.checks.iter().map(|ask| ask.subject).collect();
        ids.sort_unstable();
        ids.dedup();
        let lock_one = |&id| lock(subjects.get_or_insert_with(id, Mutex::default));
        let mut locked: Vec<_> = ids.iter().map(lock_one).collect();
        let place = |id| ids.partition_point(|other| *other < id);

        let mut new_windows = 0;
        let mut readings: Vec<_> = (claim.checks.iter())
            .map(|ask| locked[place(ask.subject)].read(&ask.limit, claim, &mut new_windows, now))
            .collect();
        let room = (claim.checks.iter().zip(&readings))
            .filter(|(ask, _)| matches!(ask.limit, Limit::Budget(b) if b.mode == Mode::Hard))
            .map(|(_, reading)| Money::from_nanos(reading.remaining))
            .min();
        let fit = match claim.worst_case.zip(room) {
            _ if readings.iter().any(|reading| reading.shortfall.is_some()) => None,
            Some((worst_case, room)) => worst_case.fit(room),
            None => Some(Default::default()),
        };
        let grant = fit.map(|fit| {
            let mut holds = Vec::new();
            for (index, (ask, reading)) in claim.checks.iter().zip(&mut readings).enumerate() {
                if !claim.is_dry_run && !shares_a_tally_with_an_earlier(claim, index) {
                    let subject = &mut locked[place(ask.subject)];
                    let hold = subject.take(&ask.limit, claim.user, fit.cost, reading, now);
                    holds.extend(hold.map(|hold| Held {
                        subject: ask.subject,
                        hold,
                        is_per_attempt: ask.is_per_attempt(),
                    }));
                }
            }
            (Holds(holds), fit)
        });
        LimitDecision {
            statuses: readings,
            grant,
        }
    }

    pub fn spend(&self, key: Uuid, now: UnixMicros) -> Spend {
        self.peek(key, |subject| subject.spend.at(now))
            .unwrap_or_default()
    }

    pub fn credits_left(&self, key: Uuid, credits: &Credits, now: UnixMicros) -> u64 {
        self.with(key, |subject| subject.balance(credits, now).remaining)
    }

    pub fn balance(&self, key: Uuid) -> Option<CreditBalance> {
        self.peek(key, |subject| subject.balance)?
    }

    pub fn restore_balance(&self, key: Uuid, balance: CreditBalance) {
        self.with(key, |subject| subject.balance = Some(balance));
    }

    pub fn budget_state(
        &self,
        subject: Uuid,
        budget: &Budget,
        now: UnixMicros,
    ) -> Option<BudgetState> {
        self.peek(subject, |it| Some(it.tally(budget, now)?.state(budget)))?
    }

    /// The subjects that have spent of a budget, fullest first, each with a part that none of its
    /// budgets is used beyond. It touches no key, and sorts only as far as it is read.
    pub fn by_fullness(&self) -> impl Iterator<Item = (f64, Uuid)> {
        let fullness = |subject: &SubjectCounters| {
            let tallies = subject.tallies.iter();
            tallies.fold(0.0, |most, it| {
                it.state(&it.budget).used(&it.budget).max(most)
            })
        };
        // The bits of positive floats sort as the numbers do.
        let mut heap: BinaryHeap<_> = (self.subjects.pin().iter())
            .map(|(id, subject)| (fullness(&lock(subject)).to_bits(), *id))
            .filter(|(bits, _)| *bits > 0)
            .collect();
        std::iter::from_fn(move || heap.pop().map(|(bits, id)| (f64::from_bits(bits), id)))
    }

    /// Starts counting for those of `budgets` that are new, and says whether any is. They admit
    /// nothing until they have had [`Self::seed`] and [`Self::finish_seeding`].
    pub fn open_budgets(&self, subject: Uuid, budgets: &[Budget], now: UnixMicros) -> bool {
        !budgets.is_empty()
            && self.with(subject, |subject| {
                // What a seeding that failed has left.
                subject.tallies.retain(|tally| tally.is_seeded);
                for budget in budgets {
                    let mut tallies = subject.tallies.iter_mut();
                    if let Some(tally) = tallies.find(|it| it.budget.counts_as(budget)) {
                        tally.budget.usd = tally.budget.usd.min(budget.usd);
                    } else {
                        subject.tallies.reserve_exact(1);
                        let id = self.tallies_made.fetch_add(1, Relaxed);
                        subject.tallies.push(Tally::new(id, budget, now));
                    }
                }
                subject.tallies.iter().any(|tally| !tally.is_seeded)
            })
    }

    pub fn seed(&self, past: &StoredSpend<'_>) {
        for id in [past.key, past.organization] {
            self.peek(id, |subject| {
                for tally in subject.tallies.iter_mut().filter(|tally| !tally.is_seeded) {
                    let is_in_period = match (tally.budget.period, past.day) {
                        (Period::Total, day) => day.is_none(),
                        (_, day) => day >= Some(tally.start),
                    };
                    if is_in_period && tally.budget.covers(past.names) {
                        tally.pot_mut(past.user).spent += past.cost;
                    }
                }
            });
        }
    }

    pub fn finish_seeding(&self, subject: Uuid) {
        self.peek(subject, |subject| {
            subject.tallies.iter_mut().for_each(|t| t.is_seeded = true)
        });
    }

    /// For meters that have counted nothing of the key yet.
    pub fn restore_spend(&self, past: &StoredSpend<'_>, now: UnixMicros) {
        self.with(past.key, |SubjectCounters { spend, .. }| {
            *spend = spend.at(now);
            match past.day {
                Some(day) => spend.add_to_calendar(past.cost, day),
                None => spend.total += past.cost,
            }
        });
    }

    /// The budgets that are being counted, one for each that counts in its own way.
    pub(super) fn counted_budgets(&self, subject: Uuid, names: ModelNames<'_>) -> Vec<Budget> {
        let covering = |subject: &mut SubjectCounters| {
            let budgets = subject.tallies.iter().map(|tally| &tally.budget);
            budgets.filter(|it| it.covers(names)).cloned().collect()
        };
        self.peek(subject, covering).unwrap_or_default()
    }

    /// What each user has spent under `budget`.
    pub(super) fn pots(
        &self,
        subject: Uuid,
        budget: &Budget,
        now: UnixMicros,
    ) -> Vec<(String, Money)> {
        (self
            .peek(subject, |it| Some(it.tally(budget, now)?.spent_by_user()))
            .flatten())
        .unwrap_or_default()
    }

    /// Takes over what all nodes together have counted for one of a budget's users.
    pub(super) fn mirror(&self, subject: Uuid, budget: &Budget, user: &str, state: &BudgetState) {
        self.peek(subject, |subject| {
            if let Some(tally) = subject.tally(budget, state.period_start) {
                let pot = tally.pot_mut(user);
                (pot.spent, pot.reserved) = (state.spent, state.reserved);
                tally.exhausted_at = state.is_exhausted.then_some(budget.usd);
            }
        });
    }

    pub fn set_spend(&self, key: Uuid, spend: Spend) {
        self.with(key, |subject| subject.spend = spend);
    }

    /// Stops counting for budgets that are not among `budgets`.
    pub fn retain_budgets(&self, subject: Uuid, budgets: &[Budget]) {
        self.peek(subject, |subject| {
            subject.tallies.retain_mut(|tally| {
                let own = budgets.iter().filter(|it| tally.budget.counts_as(it));
                let least = own.map(|it| it.usd).min();
                least.inspect(|usd| tally.budget.usd = *usd).is_some()
            });
        });
    }

    pub fn forget(&self, subject: Uuid) {
        self.subjects.pin().remove(&subject);
    }

    fn with<T>(&self, id: Uuid, work: impl FnOnce(&mut SubjectCounters) -> T) -> T {
        work(&mut lock(
            self.subjects.pin().get_or_insert_with(id, Mutex::default),
        ))
    }

    fn peek<T>(&self, id: Uuid, work: impl FnOnce(&mut SubjectCounters) -> T) -> Option<T> {
        Some(work(&mut lock(self.subjects.pin().get(&id)?)))
    }
}

/// Two hard budgets that differ only in their amount must reserve once.
pub(super) fn shares_a_tally_with_an_earlier(claim: &ReservationRequest<'_>, index: usize) -> bool {
    let ask = &claim.checks[index];
    claim.checks[..index]
        .iter()
        .any(|earlier| match (&earlier.limit, &ask.limit) {
            (Limit::Budget(first), Limit::Budget(second)) => {
                earlier.subject == ask.subject
                    && first.mode == Mode::Hard
                    && first.counts_as(second)
            }
            _ => false,
        })
}
