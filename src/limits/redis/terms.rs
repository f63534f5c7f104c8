//! Claims and settlements as the script takes them. A meter's `name` is its key in Redis.

use serde::Serialize;
use uuid::Uuid;

use crate::limits::memory::shares_a_tally_with_an_earlier;
use crate::limits::worst_case::LEAST_CAP;
use crate::limits::{Budget, Credits, Limit, Mode, ReservationRequest, WindowName, WorstCase};
use crate::secret::Digest;
use crate::types::UnixMicros;

/// Lua's numbers are floating point, and its answers must fit an integer. Nothing counts this far.
const MOST: u64 = 1 << 62;

#[derive(Serialize)]
pub struct Terms<'a> {
    now: UnixMicros,
    user: &'a str,
    is_dry_run: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    worst: Option<Worst>,
    asks: Vec<Asked>,
}

#[derive(Serialize)]
struct Worst {
    in_full: u64,
    least: u64,
    least_for_any_input: u64,
    fixed: u64,
    per_million_output: u64,
    least_cap: u64,
    highest_cap: u64,
}

#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
enum Asked {
    Window {
        name: String,
        span: i64,
        limit: u64,
        amount: u64,
        is_estimate: bool,
        /// The set of a subject's ad-hoc windows, if it is one.
        #[serde(skip_serializing_if = "Option::is_none")]
        among: Option<String>,
    },
    Concurrency {
        name: String,
        limit: u64,
    },
    Credits(CreditTerms),
    Budget(BudgetTerms),
}

#[derive(Serialize)]
pub struct BudgetTerms {
    pub name: String,
    pub subject: Uuid,
    pub start: UnixMicros,
    usd: u64,
    per_user: bool,
    is_hard: bool,
    is_repeat: bool,
}

#[derive(Serialize)]
pub struct CreditTerms {
    pub name: String,
    pub subject: Uuid,
    set_at: UnixMicros,
    amount: u64,
    cost: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    refill: Option<RefillTerms>,
}

#[derive(Serialize)]
struct RefillTerms {
    start: UnixMicros,
    amount: u64,
}

#[derive(Default, Serialize)]
pub struct Release<'a> {
    pub now: UnixMicros,
    pub user: &'a str,
    /// The batch of usage that has this request, or a later one.
    pub batch: u64,
    pub cost: u64,
    pub budgets: Vec<BudgetTerms>,
    pub tokens: u64,
    /// Each with its span.
    pub windows: Vec<(String, i64)>,
    /// Each counter with its amount.
    pub releases: Vec<(String, u64)>,
}

impl<'a> Terms<'a> {
    pub fn of(claim: &ReservationRequest<'a>, now: UnixMicros) -> Self {
        let asked = |index: usize| {
            let (subject, meter) = (claim.checks[index].subject, &claim.checks[index].limit);
            match *meter {
                Limit::Window {
                    ref name,
                    span,
                    limit,
                    amount,
                } => Asked::Window {
                    name: match name {
                        WindowName::Requests => format!("{subject}:requests:{span}"),
                        WindowName::Tokens => format!("{subject}:tokens:{span}"),
                        WindowName::Named(own) => format!("{subject}:named:{span}:{own}"),
                        WindowName::AdHoc(own) => format!("{subject}:ad-hoc:{span}:{own}"),
                    },
                    span,
                    limit: limit.min(MOST),
                    amount: amount.min(MOST + u64::from(amount > limit) * (MOST >> 1)),
                    is_estimate: *name == WindowName::Tokens,
                    among: matches!(name, WindowName::AdHoc(_))
                        .then(|| format!("{subject}:ad-hoc")),
                },
                Limit::Concurrency { limit } => Asked::Concurrency {
                    name: format!("{subject}:concurrent"),
                    limit: limit.min(MOST),
                },
                Limit::Credits { ref credits, cost } => Asked::Credits(CreditTerms {
                    cost,
                    ..CreditTerms::of(subject, credits, now)
                }),
                Limit::Budget(budget) => Asked::Budget(BudgetTerms {
                    is_repeat: shares_a_tally_with_an_earlier(claim, index),
                    ..BudgetTerms::of(subject, budget, now)
                }),
            }
        };
        Self {
            now,
            user: claim.user,
            is_dry_run: claim.is_dry_run,
            worst: claim.worst_case.as_ref().map(Worst::of),
            asks: (0..claim.checks.len()).map(asked).collect(),
        }
    }
}

impl Worst {
    fn of(worst: &WorstCase) -> Self {
        Self {
            in_full: worst.in_full().nanos(),
            least: worst.least().nanos(),
            least_for_any_input: worst.least_for_any_input().nanos(),
            fixed: worst.fixed.nanos(),
            per_million_output: worst.per_million_output.nanos(),
            least_cap: LEAST_CAP,
            highest_cap: worst.highest_cap.min(MOST),
        }
    }
}

impl BudgetTerms {
    /// Two budgets that count the same spend have one name.
    pub fn of(subject: Uuid, budget: &Budget, now: UnixMicros) -> Self {
        let whose = if budget.per.is_some() { "each" } else { "all" };
        let mut name = format!("{subject}:{:?}:{whose}", budget.period);
        if let Some(models) = &budget.models {
            let list = serde_json::to_string(models).expect("it is a list of texts");
            name += &format!(":{}", Digest::of(list))[..17];
        }
        Self {
            name,
            subject,
            start: budget.period.start(now),
            usd: budget.usd.nanos(),
            per_user: budget.per.is_some(),
            is_hard: budget.mode == Mode::Hard,
            is_repeat: false,
        }
    }
}

impl CreditTerms {
    pub fn of(subject: Uuid, credits: &Credits, now: UnixMicros) -> Self {
        Self {
            name: format!("{subject}:credits"),
            subject,
            set_at: credits.set_at,
            amount: credits.amount,
            cost: 0,
            refill: (credits.refill).map(|it| RefillTerms {
                start: it.period().start(now),
                amount: it.amount,
            }),
        }
    }
}
