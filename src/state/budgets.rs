//! A budget that is added starts from what has been spent in its period.

use uuid::Uuid;

use super::{AppState, SUBJECTS_AT_A_TIME};
use crate::limits::{Budget, Level};
use crate::types::UnixMicros;

impl AppState {
    /// Must succeed before these budgets are published. Gives the holders that have a new one.
    pub(super) async fn start_counting(
        &self,
        holders: &[(Level, Uuid, &[Budget])],
    ) -> sqlx::Result<Vec<(Level, Uuid)>> {
        let has_budgets = holders.iter().any(|(.., budgets)| !budgets.is_empty());
        let Some(store) = self.store.as_ref().filter(|_| has_budgets) else {
            return Ok(Vec::new());
        };
        // Held throughout, or what a tally has counted by itself could reach the store first.
        let mut books = self.books.lock().await;
        let now = UnixMicros::now();
        let new: Vec<_> = (holders.iter())
            .filter(|(_, id, budgets)| self.meters.open_budgets(*id, budgets, now))
            .map(|&(holder, id, _)| (holder, id))
            .collect();
        if new.is_empty() {
            return Ok(Vec::new());
        }
        // A request is in the journal before it is settled, so none falls between the two.
        self.write_books(&mut books, store).await?;
        let (mut past, only) = (
            store.usage_snapshot().await?,
            Some(&*new).filter(|it| it.len() <= SUBJECTS_AT_A_TIME),
        );
        past.each_spend(only, now, |past| self.meters.seed(past))
            .await?;
        past.close().await?;
        new.iter()
            .for_each(|(_, id)| self.meters.finish_seeding(*id));
        Ok(new)
    }
}
