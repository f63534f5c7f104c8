//! A budget that is added starts from what has been spent in its period.

use uuid::Uuid;

use super::{Gateway, SUBJECTS_AT_A_TIME};
use crate::limits::{Budget, Holder};
use crate::moment::Moment;

impl Gateway {
    /// Must succeed before these budgets are published. Gives the holders that have a new one.
    pub(super) async fn start_counting(
        &self,
        holders: &[(Holder, Uuid, &[Budget])],
    ) -> sqlx::Result<Vec<(Holder, Uuid)>> {
        let has_budgets = holders.iter().any(|(.., budgets)| !budgets.is_empty());
        let Some(store) = self.store.as_ref().filter(|_| has_budgets) else {
            return Ok(Vec::new());
        };
        // Held throughout, or what a tally has counted by itself could reach the store first.
        let mut books = self.books.lock().await;
        let now = Moment::now();
        let new: Vec<_> = (holders.iter())
            .filter(|(_, id, budgets)| self.meters.open_tallies(*id, budgets, now))
            .map(|&(holder, id, _)| (holder, id))
            .collect();
        if new.is_empty() {
            return Ok(Vec::new());
        }
        // A request is in the journal before it is settled, so none falls between the two.
        self.write_books(&mut books, store).await?;
        let (mut past, only) = (
            store.past().await?,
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
