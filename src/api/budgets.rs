//! `/api/v1/ai/budgets`

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::access::Reader;
use super::input::Query;
use super::output::{Answer, One, one};
use crate::auth::VirtualKey;
use crate::limits::{Budget, BudgetState, Level};
use crate::state::{AppState, BudgetUse};
use crate::types::Money;
use crate::types::UnixMicros;

pub fn routes() -> OpenApiRouter {
    OpenApiRouter::new().routes(routes!(fullest))
}

/// A budget in its current period. For one `per` user, it is the user who has spent most.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = BudgetState)]
pub struct Standing {
    budget: Budget,
    #[schema(value_type = f64)]
    spent_usd: Money,
    /// A part of the amount. It is at least 1 once the budget admits no more.
    used: f64,
    #[schema(format = DateTime)]
    resets_at: Option<String>,
}

impl Standing {
    pub fn all(gateway: &AppState, subject: Uuid, budgets: &[Budget]) -> Vec<Self> {
        let state = |budget| {
            gateway
                .limiter
                .local
                .budget_state(subject, budget, UnixMicros::now())
        };
        (budgets
            .iter()
            .filter_map(|it| Some(Self::of(it, &state(it)?))))
        .collect()
    }

    fn of(budget: &Budget, state: &BudgetState) -> Self {
        Self {
            budget: budget.clone(),
            spent_usd: state.spent,
            used: state.used(budget),
            resets_at: budget
                .period
                .end(state.period_start)
                .map(|at| at.to_string()),
        }
    }
}

#[derive(Serialize, ToSchema)]
#[schema(as = HeldBudget)]
struct Shown {
    holder: Level,
    id: String,
    name: String,
    #[serde(flatten)]
    standing: Standing,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Count {
    /// 50 by default. More than 200 counts as 200.
    limit: Option<usize>,
}

/// List the budgets of keys and organizations that are nearest their end
#[utoipa::path(get, path = "/api/v1/ai/budgets", tag = "usage", params(Count),
    responses((status = OK, body = One<Vec<Shown>>)))]
async fn fullest(session: Reader, Query(count): Query<Count>) -> Answer<One<Vec<Shown>>> {
    let (gateway, count) = (session.gateway, count.limit.unwrap_or(50).min(200));
    gateway.refresher.fullest_budgets().await;
    let found =
        crate::state::fullest_budgets(&gateway.snapshot(), &gateway.limiter.local, count, |id| {
            session.token.governs(Some(id))
        });
    let show = |it: &BudgetUse| Shown {
        holder: it.level,
        id: match it.level {
            Level::Key => VirtualKey::public_id(it.subject),
            _ => it.subject.to_string(),
        },
        name: it.name.to_string(),
        standing: Standing::of(&it.budget, &it.state),
    };
    Ok(one(found.iter().map(show).collect()))
}
