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

pub use rebuild::{Demand, Subject};
pub use settings::{ClusterSettings, RedisUrl};

use super::claim::{Held, Hold};
use super::{
    Ask, Balance, Claim, Decision, Fit, Holds, MemoryMeters, Meter, Meters, Mode, Reading,
    Settlement, Shortfall,
};
use crate::moment::Moment;
use crate::money::Money;
use crate::sync::lock;
use link::{Answer, Down, Link};
use terms::{BudgetTerms, Release, Terms};

/// How long a claim waits for its meters to be rebuilt, beside the time that other nodes are given.
const PATIENCE_FOR_REBUILDING: Duration = Duration::from_secs(5);

pub struct RedisMeters {
    link: Link,
    settings: ClusterSettings,
    /// The subjects that claims are waiting for.
    wanted: Mutex<HashSet<Uuid>>,
    is_wanted: Notify,
    is_rebuilt: Notify,
}

/// What is left, when it is all there again, the shortfall, and when that ends.
type Read = (u64, Option<Moment>, Option<String>, Moment);
/// The readings, and if it is granted the cost and the lowered cap.
type Verdict = (Vec<Read>, Option<(u64, Option<u64>)>);

impl RedisMeters {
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
        claim: &Claim<'_>,
        own: &MemoryMeters,
        is_readable: bool,
        now: Moment,
    ) -> Decision {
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
        own: &MemoryMeters,
        batch: u64,
        now: Moment,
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

    pub fn refund(&self, claim: &Claim<'_>, own: &MemoryMeters, granted_at: Moment) {
        match self.is_up() {
            true => self.link.send("refund", &Terms::of(claim, granted_at)),
            false => own.refund(claim, granted_at),
        }
    }

    /// The credits that have changed since this was last asked.
    pub fn take_balances(&self) -> HashMap<Uuid, Balance> {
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

    async fn wait_for_rebuilding(&self, claim: &Claim<'_>) {
        let rebuilt = self.is_rebuilt.notified();
        lock(&self.wanted).extend(claim.asks.iter().map(|ask| ask.subject));
        self.is_wanted.notify_one();
        // Another node may be the one that does it.
        let _ = timeout(Duration::from_millis(250), rebuilt).await;
    }
}

fn decision(
    claim: &Claim<'_>,
    (readings, fit): Verdict,
    mut answer: Answer,
    now: Moment,
) -> Decision {
    let reading = |(ask, (remaining, resets_at, shortfall, fits_at)): (&Ask<'_>, Read)| Reading {
        remaining,
        resets_at: match ask.meter {
            Meter::Credits { credits, .. } => credits.refill.and_then(|it| it.period().end(now)),
            Meter::Budget(budget) => budget.period.end(now),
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
        let ask = &claim.asks[index];
        let span = match ask.meter {
            Meter::Window { span, .. } => Some(span),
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
    Decision {
        readings: claim.asks.iter().zip(readings).map(reading).collect(),
        grant: fit.map(|(cost, lowered_cap)| {
            (
                holds,
                Fit {
                    cost: Money::from_nanos(cost),
                    lowered_cap,
                },
            )
        }),
    }
}

/// What must be exact is refused, and the rest is counted on this node.
fn alone(claim: &Claim<'_>, own: &MemoryMeters, now: Moment) -> Decision {
    let must_be_exact = |ask: &Ask<'_>| match ask.meter {
        Meter::Credits { .. } => true,
        Meter::Budget(budget) => budget.mode == Mode::Hard,
        Meter::Window { .. } | Meter::Concurrency { .. } => false,
    };
    if !claim.asks.iter().any(must_be_exact) {
        return own.decide(claim, now);
    }
    let reading = |ask: &Ask<'_>| Reading {
        remaining: match ask.meter {
            Meter::Window { limit, .. } | Meter::Concurrency { limit } => limit,
            _ => 0,
        },
        resets_at: None,
        shortfall: must_be_exact(ask).then_some(Shortfall::Unknown),
    };
    Decision {
        readings: claim.asks.iter().map(reading).collect(),
        grant: None,
    }
}
