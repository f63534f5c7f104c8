//! The meters of several nodes. One script in Redis decides a claim, and one call settles it.
//!
//! A node's own [`MemoryMeters`] stand in while Redis is down, and hold a copy of what is shown.

mod link;
mod rebuild;
mod settings;
mod terms;

use std::collections::{HashMap, HashSet};
use std::sync::Mutex;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{Instant, timeout};
use uuid::Uuid;

pub use rebuild::{FlushRequest, LimitSubject};
pub use settings::{ClusterSettings, RedisUrl};

use super::reservation::{Held, Hold};
use super::{
    BudgetFit, CreditBalance, Holds, Limit, LimitCheck, LimitDecision, LimitStatus, MemoryLimiter,
    Mode, ReservationRequest, Settlement, Shortfall,
};
use crate::sync::lock;
use crate::types::Money;
use crate::types::UnixMicros;
use link::{Answer, Down, Link};
use terms::{BudgetTerms, Release, Terms};

/// How long a claim waits for its meters to be rebuilt, beside the time that other nodes are given.
const PATIENCE_FOR_REBUILDING: Duration = Duration::from_secs(5);

pub struct RedisLimiter {
    link: Link,
    settings: ClusterSettings,
    /// The subjects that claims are waiting for.
    wanted: Mutex<HashSet<Uuid>>,
    is_wanted: Notify,
    is_rebuilt: Notify,
}

/// What is left, when it is all there again, the shortfall, and when that ends.
type Read = (u64, Option<UnixMicros>, Option<String>, UnixMicros);
/// The readings, and if it is granted the cost and the lowered cap.
type Verdict = (Vec<Read>, Option<(u64, Option<u64>)>);

impl RedisLimiter {
    /// Nodes share their meters if they have the same `cluster`.
    pub async fn join(
        settings: &ClusterSettings,
        cluster: &str,
        node: Uuid,
    ) -> anyhow::Result<Self> {
        Ok(Self {
            link: Link::open(settings, format!("llm-gateway:{cluster}:"), node).await?,
            settings: settings.clone(),
            wanted: Mutex::default(),
            is_wanted: Notify::new(),
            is_rebuilt: Notify::new(),
        })
    }

    pub fn is_up(&self) -> bool {
        self.link.is_up()
    }

    /// It waits for meters that must be rebuilt only if the store `is_readable`.
    pub async fn reserve(
        &self,
        claim: &ReservationRequest<'_>,
        own: &MemoryLimiter,
        is_readable: bool,
        now: UnixMicros,
    ) -> LimitDecision {
        let terms = Terms::of(claim, now);
        let deadline = Instant::now() + self.settings.grace() + PATIENCE_FOR_REBUILDING;
        while Instant::now() < deadline {
            let Ok(mut answer) = self.link.call("reserve", &terms).await else {
                break;
            };
            match answer.read() {
                Ok(Some(verdict)) => return decision(claim, verdict, answer, now),
                Ok(None) if is_readable => self.wait_for_rebuilding(claim).await,
                Ok(None) | Err(Down) => break,
            }
        }
        alone(claim, own, now)
    }

    /// `batch` is the batch of usage that has the request.
    pub fn settle(
        &self,
        holds: Holds,
        settlement: &Settlement<'_>,
        own: &MemoryLimiter,
        batch: u64,
        now: UnixMicros,
    ) {
        let Settlement {
            user,
            tokens,
            cost,
            names,
            ..
        } = *settlement;
        let mut release = Release {
            now,
            user,
            batch,
            cost: cost.nanos(),
            tokens,
            ..Release::default()
        };
        let mut own_holds = Vec::new();
        for held in holds.0 {
            let Hold::Shared {
                counter,
                amount,
                span,
            } = held.hold
            else {
                own_holds.push(held);
                continue;
            };
            release
                .windows
                .extend(span.map(|span| (counter.clone(), span)));
            release.releases.push((counter, amount));
        }
        for subject in [settlement.key, settlement.organization]
            .into_iter()
            .filter(|_| cost > Money::ZERO)
        {
            let budgets = own.counted_budgets(subject, names);
            release
                .budgets
                .extend(budgets.iter().map(|it| BudgetTerms::of(subject, it, now)));
        }
        own.settle(Holds(own_holds), settlement, now);
        if !release.releases.is_empty() || !release.budgets.is_empty() {
            self.link.settle(release);
        }
    }

    pub fn refund(
        &self,
        claim: &ReservationRequest<'_>,
        own: &MemoryLimiter,
        granted_at: UnixMicros,
    ) {
        match self.is_up() {
            true => self.link.send("refund", &Terms::of(claim, granted_at)),
            false => own.refund(claim, granted_at),
        }
    }

    /// The credits that have changed since this was last asked.
    pub fn take_balances(&self) -> HashMap<Uuid, CreditBalance> {
        self.link.take_balances()
    }

    /// Gives up this node's lease. With `has_doubt`, some settlement may not have reached Redis.
    pub async fn leave(&self, has_doubt: bool) {
        if let Err(error) = self.link.leave(has_doubt).await {
            tracing::warn!(
                "{} was not told that this node stops: {error}",
                self.settings.url
            );
        }
    }

    async fn wait_for_rebuilding(&self, claim: &ReservationRequest<'_>) {
        let rebuilt = self.is_rebuilt.notified();
        lock(&self.wanted).extend(claim.checks.iter().map(|ask| ask.subject));
        self.is_wanted.notify_one();
        // Another node may be the one that does it.
        let _ = timeout(Duration::from_millis(250), rebuilt).await;
    }
}

fn decision(
    claim: &ReservationRequest<'_>,
    (readings, fit): Verdict,
    mut answer: Answer,
    now: UnixMicros,
) -> LimitDecision {
    let reading =
        |(ask, (remaining, resets_at, shortfall, fits_at)): (&LimitCheck<'_>, Read)| LimitStatus {
            remaining,
            resets_at: match ask.limit {
                Limit::Credits { credits, .. } => {
                    credits.refill.and_then(|it| it.period().end(now))
                }
                Limit::Budget(budget) => budget.period.end(now),
                _ => resets_at,
            },
            shortfall: shortfall.map(|word| match word.as_str() {
                "until" => Shortfall::Until(fits_at),
                "busy" => Shortfall::Busy,
                "never" => Shortfall::Never,
                _ => Shortfall::Spent,
            }),
        };
    let held = |(counter, amount, index): (String, u64, usize)| {
        let ask = &claim.checks[index];
        let span = match ask.limit {
            Limit::Window { span, .. } => Some(span),
            _ => None,
        };
        Held {
            subject: ask.subject,
            hold: Hold::Shared {
                counter,
                amount,
                span,
            },
            is_per_attempt: ask.is_per_attempt(),
        }
    };
    let holds = Holds(answer.granted.drain(..).map(held).collect());
    LimitDecision {
        statuses: claim.checks.iter().zip(readings).map(reading).collect(),
        grant: fit.map(|(cost, lowered_cap)| {
            (
                holds,
                BudgetFit {
                    cost: Money::from_nanos(cost),
                    lowered_cap,
                },
            )
        }),
    }
}

/// What must be exact is refused, and the rest is counted on this node.
fn alone(claim: &ReservationRequest<'_>, own: &MemoryLimiter, now: UnixMicros) -> LimitDecision {
    let must_be_exact = |ask: &LimitCheck<'_>| match ask.limit {
        Limit::Credits { .. } => true,
        Limit::Budget(budget) => budget.mode == Mode::Hard,
        Limit::Window { .. } | Limit::Concurrency { .. } => false,
    };
    if !claim.checks.iter().any(must_be_exact) {
        return own.decide(claim, now);
    }
    let reading = |ask: &LimitCheck<'_>| LimitStatus {
        remaining: match ask.limit {
            Limit::Window { limit, .. } | Limit::Concurrency { limit } => limit,
            _ => 0,
        },
        resets_at: None,
        shortfall: must_be_exact(ask).then_some(Shortfall::Unknown),
    };
    LimitDecision {
        statuses: claim.checks.iter().map(reading).collect(),
        grant: None,
    }
}
