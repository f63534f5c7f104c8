//! The meters of one process. Each subject has its own lock, and a claim takes its few in the order
//! of their ids.

mod subject;
mod tally;
mod window;

use std::collections::BinaryHeap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use uuid::Uuid;

pub use subject::Balance;

use super::claim::Held;
use super::{
    Budget, Claim, Credits, Decision, Holds, Meter, Meters, Mode, Period, Settlement, Spend,
};
use crate::model_pattern::ModelNames;
use crate::moment::Moment;
use crate::money::Money;
use crate::sync::lock;
use subject::Subject;
use tally::Tally;

#[derive(Default)]
pub struct MemoryMeters {
    subjects: papaya::HashMap<Uuid, Mutex<Subject>, foldhash::fast::RandomState>,
    tallies_made: AtomicU64,
}

/// For a budget `per` user, the figures are those of the user who has spent most.
pub struct BudgetState {
    pub spent: Money,
    pub reserved: Money,
    pub period_start: Moment,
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
pub struct PastSpend<'a> {
    pub key: Uuid,
    pub organization: Uuid,
    pub names: ModelNames<'a>,
    pub user: &'a str,
    /// `None` is all time.
    pub day: Option<Moment>,
    pub cost: Money,
}

impl Meters for MemoryMeters {
    async fn reserve(&self, claim: &Claim<'_>, now: Moment) -> Decision {
        match claim.asks.is_empty() {
            true => Decision {
                grant: Some(Default::default()),
                ..Decision::default()
            },
            false => self.decide(claim, now),
        }
    }

    fn settle(&self, Holds(holds): Holds, settlement: &Settlement<'_>, now: Moment) {
        // Charged before the holds go, so that the money is never free twice.
        if settlement.cost > Money::ZERO {
            self.with(settlement.key, |key| key.charge(settlement, now));
            self.peek(settlement.organization, |it| it.charge(settlement, now));
        }
        for Held { subject, hold, .. } in &holds {
            self.peek(*subject, |subject| subject.release(hold, settlement, now));
        }
    }

    fn refund(&self, claim: &Claim<'_>, granted_at: Moment) {
        for ask in &claim.asks {
            self.peek(ask.subject, |it| it.refund(&ask.meter, granted_at));
        }
    }
}

impl MemoryMeters {
    pub(super) fn decide(&self, claim: &Claim<'_>, now: Moment) -> Decision {
        let subjects = self.subjects.pin();
        let mut ids: Vec<_> = claim.asks.iter().map(|ask| ask.subject).collect();
        ids.sort_unstable();
        ids.dedup();
        let lock_one = |&id| lock(subjects.get_or_insert_with(id, Mutex::default));
        let mut locked: Vec<_> = ids.iter().map(lock_one).collect();
        let place = |id| ids.partition_point(|other| *other < id);

        let mut new_windows = 0;
        let mut readings: Vec<_> = (claim.asks.iter())
            .map(|ask| locked[place(ask.subject)].read(&ask.meter, claim, &mut new_windows, now))
            .collect();
        let room = (claim.asks.iter().zip(&readings))
            .filter(|(ask, _)| matches!(ask.meter, Meter::Budget(b) if b.mode == Mode::Hard))
            .map(|(_, reading)| Money::from_nanos(reading.remaining))
            .min();
        let fit = match claim.worst_case.zip(room) {
            _ if readings.iter().any(|reading| reading.shortfall.is_some()) => None,
            Some((worst_case, room)) => worst_case.fit(room),
            None => Some(Default::default()),
        };
        let grant = fit.map(|fit| {
            let mut holds = Vec::new();
            for (index, (ask, reading)) in claim.asks.iter().zip(&mut readings).enumerate() {
                if !claim.is_dry_run && !shares_a_tally_with_an_earlier(claim, index) {
                    let subject = &mut locked[place(ask.subject)];
                    let hold = subject.take(&ask.meter, claim.user, fit.cost, reading, now);
                    holds.extend(hold.map(|hold| Held {
                        subject: ask.subject,
                        hold,
                        is_per_attempt: ask.is_per_attempt(),
                    }));
                }
            }
            (Holds(holds), fit)
        });
        Decision { readings, grant }
    }

    pub fn spend(&self, key: Uuid, now: Moment) -> Spend {
        self.peek(key, |subject| subject.spend.at(now))
            .unwrap_or_default()
    }

    pub fn credits_left(&self, key: Uuid, credits: &Credits, now: Moment) -> u64 {
        self.with(key, |subject| subject.balance(credits, now).remaining)
    }

    pub fn balance(&self, key: Uuid) -> Option<Balance> {
        self.peek(key, |subject| subject.balance)?
    }

    pub fn restore_balance(&self, key: Uuid, balance: Balance) {
        self.with(key, |subject| subject.balance = Some(balance));
    }

    pub fn budget_state(&self, subject: Uuid, budget: &Budget, now: Moment) -> Option<BudgetState> {
        self.peek(subject, |it| Some(it.tally(budget, now)?.state(budget)))?
    }

    /// The subjects that have spent of a budget, fullest first, each with a part that none of its
    /// budgets is used beyond. It touches no key, and sorts only as far as it is read.
    pub fn by_fullness(&self) -> impl Iterator<Item = (f64, Uuid)> {
        let fullness = |subject: &Subject| {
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
    pub fn open_tallies(&self, subject: Uuid, budgets: &[Budget], now: Moment) -> bool {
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

    pub fn seed(&self, past: &PastSpend<'_>) {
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
    pub fn restore_spend(&self, past: &PastSpend<'_>, now: Moment) {
        self.with(past.key, |Subject { spend, .. }| {
            *spend = spend.at(now);
            match past.day {
                Some(day) => spend.add_to_calendar(past.cost, day),
                None => spend.total += past.cost,
            }
        });
    }

    /// The budgets that are being counted, one for each that counts in its own way.
    pub(super) fn counted_budgets(&self, subject: Uuid, names: ModelNames<'_>) -> Vec<Budget> {
        let covering = |subject: &mut Subject| {
            let budgets = subject.tallies.iter().map(|tally| &tally.budget);
            budgets.filter(|it| it.covers(names)).cloned().collect()
        };
        self.peek(subject, covering).unwrap_or_default()
    }

    /// What each user has spent under `budget`.
    pub(super) fn pots(&self, subject: Uuid, budget: &Budget, now: Moment) -> Vec<(String, Money)> {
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
    pub fn keep_tallies(&self, subject: Uuid, budgets: &[Budget]) {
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

    fn with<T>(&self, id: Uuid, work: impl FnOnce(&mut Subject) -> T) -> T {
        work(&mut lock(
            self.subjects.pin().get_or_insert_with(id, Mutex::default),
        ))
    }

    fn peek<T>(&self, id: Uuid, work: impl FnOnce(&mut Subject) -> T) -> Option<T> {
        Some(work(&mut lock(self.subjects.pin().get(&id)?)))
    }
}

/// Two hard budgets that differ only in their amount must reserve once.
pub(super) fn shares_a_tally_with_an_earlier(claim: &Claim<'_>, index: usize) -> bool {
    let ask = &claim.asks[index];
    claim.asks[..index]
        .iter()
        .any(|earlier| match (&earlier.meter, &ask.meter) {
            (Meter::Budget(first), Meter::Budget(second)) => {
                earlier.subject == ask.subject
                    && first.mode == Mode::Hard
                    && first.counts_as(second)
            }
            _ => false,
        })
}
