//! A budget that is added starts from what has been spent in its period.

use uuid::Uuid;

use super::Gateway;
use crate::limits::{Budget, Holder, Period};
use crate::moment::Moment;

impl Gateway {
    /// Must succeed before these budgets are published.
    pub(super) async fn start_counting(
        &self,
        holders: &[(Holder, Uuid, &[Budget])],
    ) -> sqlx::Result<()> {
        let has_budgets = holders.iter().any(|(.., budgets)| !budgets.is_empty());
        let Some(store) = self.store.as_ref().filter(|_| has_budgets) else {
            return Ok(());
        };
        // Held throughout, or what a tally has counted by itself could reach the store first.
        let mut books = self.books.lock().await;
        let now = Moment::now();
        let new: Vec<_> = (holders.iter())
            .filter(|(_, id, budgets)| self.meters.open_tallies(*id, budgets, now))
            .map(|&(holder, id, _)| (holder, id))
            .collect();
        let only = match new[..] {
            [] => return Ok(()),
            [only] => Some(only),
            _ => None,
        };
        // A request is in the journal before it is settled, so none falls between the two.
        self.write_books(&mut books, store).await?;
        store
            .each_past_spend(only, earliest_period(now), |past| self.meters.seed(past))
            .await?;
        new.iter()
            .for_each(|(_, id)| self.meters.finish_seeding(*id));
        Ok(())
    }
}

/// The start of the longest calendar period that is under way.
pub(super) fn earliest_period(now: Moment) -> Moment {
    Period::Week.start(now).min(Period::Month.start(now))
}
