//! How far budgets are spent.

use std::sync::Arc;

use uuid::Uuid;

use super::{Gateway, View};
use crate::keys::VirtualKey;
use crate::limits::{Budget, BudgetState, Holder};
use crate::moment::Moment;

pub struct BudgetUse {
    pub holder: Holder,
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

impl Gateway {
    /// Fullest first, of the organizations that are `wanted` and of their keys. One of which nothing
    /// is spent is left out.
    pub fn fullest_budgets(
        &self,
        view: &View,
        count: usize,
        is_wanted: impl Fn(Uuid) -> bool,
    ) -> Vec<BudgetUse> {
        let (organizations, now) = (&view.directory.organizations, Moment::now());
        let mut fullest = Vec::<BudgetUse>::new();
        let mut consider = |holder, subject, budgets: &[Budget], name: &dyn Fn() -> Arc<str>| {
            for budget in budgets {
                let Some(state) = self.meters.budget_state(subject, budget, now) else {
                    continue;
                };
                let used = state.used(budget);
                let rank = fullest.partition_point(|other| other.used() >= used);
                if used > 0.0 && rank < count {
                    let (name, budget) = (name(), budget.clone());
                    fullest.insert(
                        rank,
                        BudgetUse {
                            holder,
                            subject,
                            name,
                            budget,
                            state,
                        },
                    );
                    fullest.truncate(count);
                }
            }
        };
        for it in organizations.values().filter(|it| is_wanted(it.id)) {
            consider(Holder::Organization, it.id, &it.budgets, &|| {
                it.name.as_str().into()
            });
        }
        let mut consider_key = |key: &Arc<VirtualKey>| {
            let label = || key.label(organizations.get(&key.organization_id).map(Arc::as_ref));
            if is_wanted(key.organization_id) && !key.rules.disabled {
                consider(Holder::Key, key.id, &key.budgets, &label);
            }
        };
        view.config.keys.all().for_each(&mut consider_key);
        self.keys.each(consider_key);
        fullest
    }
}
