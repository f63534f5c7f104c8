//! The JSON arguments of the Lua script. A counter's `name` is its key in Redis, without the
//! prefix.

use serde::Serialize;
use uuid::Uuid;

use crate::limits::memory::is_duplicate_budget;
use crate::limits::worst_case::MIN_LOWERED_CAP;
use crate::limits::{Budget, Credits, Limit, Mode, ReservationRequest, WindowName, WorstCase};
use crate::secret::Digest;
use crate::types::UnixMicros;

/// Caps what is sent, because Lua's numbers are floating point and its results must fit an integer.
/// No real count gets this high.
const MAX_COUNT: u64 = 1 << 62;

#[derive(Serialize)]
pub struct ReserveInput<'a> {
    now: UnixMicros,
    user: &'a str,
    is_dry_run: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    worst_case: Option<WorstCaseInput>,
    checks: Vec<CheckInput>,
}

#[derive(Serialize)]
struct WorstCaseInput {
    full_cost: u64,
    min_cost: u64,
    min_cost_for_any_input: u64,
    fixed: u64,
    per_million_output: u64,
    min_cap: u64,
    max_cap: u64,
}

#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
enum CheckInput {
    Window {
        name: String,
        span: i64,
        limit: u64,
        amount: u64,
        is_estimate: bool,
        /// For an ad-hoc window, the name of the set that lists all those of its subject.
        #[serde(skip_serializing_if = "Option::is_none")]
        ad_hoc_set: Option<String>,
    },
    Concurrency {
        name: String,
        limit: u64,
    },
    Credits(CreditsInput),
    Budget(BudgetInput),
}

#[derive(Serialize)]
pub struct BudgetInput {
    pub name: String,
    pub subject: Uuid,
    pub start: UnixMicros,
    usd: u64,
    per_user: bool,
    is_hard: bool,
    is_duplicate: bool,
}

#[derive(Serialize)]
pub struct CreditsInput {
    pub name: String,
    pub subject: Uuid,
    set_at: UnixMicros,
    amount: u64,
    cost: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    refill: Option<RefillInput>,
}

#[derive(Serialize)]
struct RefillInput {
    start: UnixMicros,
    amount: u64,
}

#[derive(Default, Serialize)]
pub struct SettleInput<'a> {
    pub now: UnixMicros,
    pub user: &'a str,
    /// The number of the usage batch that holds this request, or of a later one.
    pub batch: u64,
    pub cost: u64,
    pub budgets: Vec<BudgetInput>,
    pub tokens: u64,
    /// The token windows to add `tokens` to, each with its span.
    pub windows: Vec<(String, i64)>,
    /// The holds to release: each counter's name and amount.
    pub releases: Vec<(String, u64)>,
}

impl<'a> ReserveInput<'a> {
    pub fn new(request: &ReservationRequest<'a>, now: UnixMicros) -> Self {
        let to_input = |index: usize| {
            let (subject, limit) = (request.checks[index].subject, &request.checks[index].limit);
            match *limit {
                Limit::Window {
                    ref name,
                    span,
                    limit,
                    amount,
                } => CheckInput::Window {
                    name: match name {
                        WindowName::Requests => format!("{subject}:requests:{span}"),
                        WindowName::Tokens => format!("{subject}:tokens:{span}"),
                        WindowName::Named(name) => format!("{subject}:named:{span}:{name}"),
                        WindowName::AdHoc(name) => format!("{subject}:ad-hoc:{span}:{name}"),
                    },
                    span,
                    limit: limit.min(MAX_COUNT),
                    amount: amount.min(MAX_COUNT + u64::from(amount > limit) * (MAX_COUNT >> 1)),
                    is_estimate: *name == WindowName::Tokens,
                    ad_hoc_set: matches!(name, WindowName::AdHoc(_))
                        .then(|| format!("{subject}:ad-hoc")),
                },
                Limit::Concurrency { limit } => CheckInput::Concurrency {
                    name: format!("{subject}:concurrent"),
                    limit: limit.min(MAX_COUNT),
                },
                Limit::Credits { ref credits, cost } => CheckInput::Credits(CreditsInput {
                    cost,
                    ..CreditsInput::new(subject, credits, now)
                }),
                Limit::Budget(budget) => CheckInput::Budget(BudgetInput {
                    is_duplicate: is_duplicate_budget(request, index),
                    ..BudgetInput::new(subject, budget, now)
                }),
            }
        };
        Self {
            now,
            user: request.user,
            is_dry_run: request.is_dry_run,
            worst_case: request.worst_case.as_ref().map(WorstCaseInput::new),
            checks: (0..request.checks.len()).map(to_input).collect(),
        }
    }
}

impl WorstCaseInput {
    fn new(worst_case: &WorstCase) -> Self {
        Self {
            full_cost: worst_case.full_cost().nanos(),
            min_cost: worst_case.min_cost().nanos(),
            min_cost_for_any_input: worst_case.min_cost_for_any_input().nanos(),
            fixed: worst_case.fixed.nanos(),
            per_million_output: worst_case.per_million_output.nanos(),
            min_cap: MIN_LOWERED_CAP,
            max_cap: worst_case.max_cap.min(MAX_COUNT),
        }
    }
}

impl BudgetInput {
    /// Budgets that count the same spend get the same name, and so share a counter.
    pub fn new(subject: Uuid, budget: &Budget, now: UnixMicros) -> Self {
        let scope = if budget.per.is_some() { "each" } else { "all" };
        let mut name = format!("{subject}:{:?}:{scope}", budget.period);
        if let Some(models) = &budget.models {
            let list = serde_json::to_string(models).expect("a list of strings serializes");
            name += &format!(":{}", Digest::sha256(list))[..17];
        }
        Self {
            name,
            subject,
            start: budget.period.start(now),
            usd: budget.usd.nanos(),
            per_user: budget.per.is_some(),
            is_hard: budget.mode == Mode::Hard,
            is_duplicate: false,
        }
    }
}

impl CreditsInput {
    pub fn new(subject: Uuid, credits: &Credits, now: UnixMicros) -> Self {
        Self {
            name: format!("{subject}:credits"),
            subject,
            set_at: credits.set_at,
            amount: credits.amount,
            cost: 0,
            refill: (credits.refill).map(|it| RefillInput {
                start: it.period().start(now),
                amount: it.amount,
            }),
        }
    }
}
