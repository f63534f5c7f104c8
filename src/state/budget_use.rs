//! How far budgets are spent.

use std::sync::Arc;

use uuid::Uuid;

use super::{AppState, Snapshot};
use crate::limits::{Budget, BudgetState, Level};
use crate::types::UnixMicros;

pub struct BudgetUse {
    pub level: Level,
    pub subject: Uuid,
    /// As in metrics.
    pub name: Arc<str>,
    pub budget: Budget,
    pub state: BudgetState,
}

impl BudgetUse {
    pub fn used(&self) -> f64 {
        self.state.used(&self.budget)
    }
}

impl AppState {
    /// Fullest first, of the organizations that are `wanted` and of their keys. One of which nothing
    /// is spent is left out.
    pub fn fullest_budgets(
        &self,
        view: &Snapshot,
        count: usize,
        is_wanted: impl Fn(Uuid) -> bool,
    ) -> Vec<BudgetUse> {
        let (organizations, now) = (&view.records.organizations, UnixMicros::now());
        let mut fullest = Vec::<BudgetUse>::new();
        for (at_most, id) in self.meters.by_fullness() {
            if fullest.len() == count && fullest.last().is_none_or(|it| it.used() >= at_most) {
                break;
            }
            let (key, organization) = (self.key(view, id), organizations.get(&id));
            let (holder, budgets, name) = match (&key, organization) {
                (Some(key), _) if is_wanted(key.organization_id) && !key.rules.disabled => {
                    let owner = organizations.get(&key.organization_id);
                    (Level::Key, &*key.budgets, key.label(owner.map(Arc::as_ref)))
                }
                (None, Some(it)) if is_wanted(id) => {
                    (Level::Organization, &*it.budgets, it.name.as_str().into())
                }
                _ => continue,
            };
            let uses = budgets.iter().filter_map(|budget| {
                Some(BudgetUse {
                    level: holder,
                    subject: id,
                    name: Arc::clone(&name),
                    budget: budget.clone(),
                    state: self.meters.budget_state(id, budget, now)?,
                })
            });
            for it in uses.filter(|it| it.used() > 0.0) {
                let rank = fullest.partition_point(|other| other.used() >= it.used());
                fullest.insert(rank, it);
            }
            fullest.truncate(count);
        }
        fullest
    }
}
