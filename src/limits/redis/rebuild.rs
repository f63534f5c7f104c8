//! What nodes do in Redis beside claims: they keep their leases, rebuild budgets and credits from the
//! store, and read them to show.

use std::collections::HashMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

use super::RedisLimiter;
use super::link::Down;
use super::terms::{BudgetTerms, CreditTerms};
use crate::limits::{Budget, BudgetState, CreditBalance, Credits, Level, MemoryLimiter};
use crate::sync::lock;
use crate::types::Money;
use crate::types::UnixMicros;

/// A node that has been silent for this long is not waited for, though its lease may run on.
const LONGEST_SILENCE: Duration = Duration::from_secs(4);

/// A key or an organization, with those of its meters that last.
pub struct LimitSubject {
    pub level: Level,
    pub id: Uuid,
    pub budgets: Vec<Budget>,
    pub credits: Option<Credits>,
}

/// Asks every node to write the usage that it has, so that the store can be read as whole.
#[derive(Clone, Default, PartialEq, Deserialize)]
pub struct FlushRequest {
    pub epoch: String,
    pub mark: u64,
}

/// Meters that are being rebuilt.
pub struct Marked<'a> {
    subjects: &'a [LimitSubject],
    /// One for each budget, then one for each balance. `None` is one that is sound.
    marks: Vec<Option<u64>>,
    at: UnixMicros,
}

impl Marked<'_> {
    pub fn latest(&self) -> Option<u64> {
        self.marks.iter().copied().max().flatten()
    }
}

#[derive(Serialize)]
struct Lasting {
    now: UnixMicros,
    budgets: Vec<BudgetTerms>,
    credits: Vec<CreditTerms>,
}

impl Lasting {
    fn of(subjects: &[LimitSubject], now: UnixMicros) -> Self {
        let credits = |it: &LimitSubject| Some(CreditTerms::of(it.id, it.credits.as_ref()?, now));
        Self {
            now,
            budgets: budgets_of(subjects)
                .map(|(id, budget)| BudgetTerms::of(id, budget, now))
                .collect(),
            credits: subjects.iter().filter_map(credits).collect(),
        }
    }

    fn is_empty(&self) -> bool {
        self.budgets.is_empty() && self.credits.is_empty()
    }
}

fn budgets_of(subjects: &[LimitSubject]) -> impl Iterator<Item = (Uuid, &Budget)> {
    subjects
        .iter()
        .flat_map(|it| it.budgets.iter().map(|budget| (it.id, budget)))
}

/// Each gives `None` while Redis is down.
impl RedisLimiter {
    /// Renews the lease, and says which demand this node has `met`. Gives the latest demand, and the
    /// latest mark that every node has met.
    pub async fn beat(&self, met: &FlushRequest) -> Option<(FlushRequest, u64)> {
        let input = json!({
            "epoch": met.epoch,
            "answered": met.mark,
            "lease": self.settings.lease.as_millis() as u64,
            "longest_silence": LONGEST_SILENCE.as_millis() as u64,
        });
        self.ask("beat", &input).await.ok()
    }

    /// For what has just been made.
    pub async fn open(&self, subjects: &[LimitSubject], now: UnixMicros) -> Option<()> {
        self.tell("open", Lasting::of(subjects, now)).await
    }

    /// For budgets that have just been added.
    pub async fn void(&self, subjects: &[LimitSubject], now: UnixMicros) -> Option<()> {
        self.tell(
            "void",
            Lasting {
                credits: Vec::new(),
                ..Lasting::of(subjects, now)
            },
        )
        .await
    }

    /// The subjects that claims are waiting for. If there are none, it waits up to `patience` for some.
    pub async fn take_wanted(&self, patience: Duration) -> Vec<Uuid> {
        let _ = tokio::time::timeout(patience, self.is_wanted.notified()).await;
        lock(&self.wanted).drain().collect()
    }

    pub async fn mark<'a>(
        &self,
        subjects: &'a [LimitSubject],
        now: UnixMicros,
    ) -> Option<Marked<'a>> {
        let marks = self.ask("mark", &Lasting::of(subjects, now)).await.ok()?;
        Some(Marked {
            subjects,
            marks,
            at: now,
        })
    }

    /// `past` and `balances` are of a store that had these `batches` of each node's usage.
    pub async fn seed(
        &self,
        marked: Marked<'_>,
        epoch: &str,
        past: &MemoryLimiter,
        balances: &HashMap<Uuid, CreditBalance>,
        batches: &HashMap<Uuid, u64>,
    ) -> Option<()> {
        let (now, mut marks) = (marked.at, marked.marks.into_iter());
        let tally = |((id, budget), mark): ((Uuid, &Budget), Option<u64>)| {
            let mut terms = json!(BudgetTerms::of(id, budget, now));
            let pots = past
                .pots(id, budget, now)
                .into_iter()
                .map(|(user, spent)| json!([user, spent.nanos()]));
            (terms["mark"], terms["pots"]) = (mark?.into(), pots.collect());
            Some(terms)
        };
        let budgets = Vec::from_iter(
            budgets_of(marked.subjects)
                .zip(&mut marks)
                .filter_map(tally),
        );
        let balance = |(terms, mark): (&CreditTerms, Option<u64>)| {
            // One that was never used is older than any setting.
            let unused = CreditBalance {
                set_at: UnixMicros(-1),
                remaining: 0,
                as_of: UnixMicros(0),
            };
            let CreditBalance {
                set_at,
                remaining,
                as_of,
            } = *balances.get(&terms.subject).unwrap_or(&unused);
            Some(
                json!({"name": terms.name, "mark": mark?, "set_at": set_at, "remaining": remaining, "as_of": as_of}),
            )
        };
        let credits = Vec::from_iter(
            Lasting::of(marked.subjects, now)
                .credits
                .iter()
                .zip(marks)
                .filter_map(balance),
        );
        let input = json!({"epoch": epoch, "now": now, "budgets": budgets, "credits": credits, "batches": batches});
        self.ask::<Value>("seed", &input).await.ok()?;
        self.is_rebuilt.notify_waiters();
        Some(())
    }

    /// Brings `own` copy of their budgets and credits up to date.
    pub async fn copy_into(
        &self,
        own: &MemoryLimiter,
        subjects: &[LimitSubject],
        now: UnixMicros,
    ) -> Option<()> {
        type Tallies = Vec<Option<(String, u64, u64, u8)>>;
        type Balances = Vec<Option<(Uuid, UnixMicros, u64, UnixMicros)>>;
        let lasting = Lasting::of(subjects, now);
        if lasting.is_empty() {
            return Some(());
        }
        let (tallies, balances): (Tallies, Balances) = self.ask("read", &lasting).await.ok()?;
        for ((id, budget), tally) in budgets_of(subjects).zip(tallies) {
            if let Some((user, spent, reserved, is_exhausted)) = tally {
                let [spent, reserved] = [spent, reserved].map(Money::from_nanos);
                let (period_start, is_exhausted) = (budget.period.start(now), is_exhausted == 1);
                own.mirror(
                    id,
                    budget,
                    &user,
                    &BudgetState {
                        spent,
                        reserved,
                        period_start,
                        is_exhausted,
                    },
                );
            }
        }
        for (id, set_at, remaining, as_of) in balances.into_iter().flatten() {
            own.restore_balance(
                id,
                CreditBalance {
                    set_at,
                    remaining,
                    as_of,
                },
            );
        }
        Some(())
    }

    /// The subjects whose budgets were fullest when any node last read them, less those that are `gone`.
    pub async fn fullest(&self, count: usize, gone: &[Uuid]) -> Option<Vec<Uuid>> {
        self.ask("fullest", &json!({"count": count, "gone": gone}))
            .await
            .ok()
    }

    async fn tell(&self, operation: &'static str, lasting: Lasting) -> Option<()> {
        match lasting.is_empty() {
            true => Some(()),
            false => self.ask::<Value>(operation, &lasting).await.ok().map(drop),
        }
    }

    async fn ask<T: serde::de::DeserializeOwned>(
        &self,
        operation: &'static str,
        input: &impl Serialize,
    ) -> Result<T, Down> {
        self.link.call(operation, input).await?.read()
    }
}
