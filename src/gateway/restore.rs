//! The start: from the store into memory.

use super::Gateway;
use super::budgets::earliest_period;
use crate::keys::VirtualKey;
use crate::moment::Moment;
use crate::store::Store;

impl Gateway {
    pub(super) async fn restore(&self, store: &Store) -> anyhow::Result<()> {
        let (view, now) = (self.view(), Moment::now());
        for identity in store.load().await? {
            self.keys.put_identity(identity);
        }
        store
            .load_each(|key: VirtualKey| _ = self.keys.replace(key.id, Some(key.into())))
            .await?;
        let keys = self.all_keys(&view);

        let last_uses = store.load_last_uses().await?;
        let credentials = view
            .directory
            .credentials
            .values()
            .map(|it| (it.id, &it.last_use));
        for (id, last_use) in credentials.chain(keys.iter().map(|key| (key.id, &key.last_use))) {
            last_uses.get(&id).inspect(|&&at| last_use.mark_saved(at));
        }
        for (key, balance) in store.load_balances().await? {
            self.meters.restore_balance(key, balance);
        }

        let organizations = view
            .directory
            .organizations
            .values()
            .map(|it| (it.id, &*it.budgets));
        let budgeted: Vec<_> = (organizations
            .chain(keys.iter().map(|key| (key.id, &*key.budgets))))
        .filter(|(id, budgets)| self.meters.open_tallies(*id, budgets, now))
        .collect();
        store
            .each_past_spend(None, earliest_period(now), |past| {
                self.meters.restore_spend(past, now);
                self.meters.seed(past);
            })
            .await?;
        budgeted
            .iter()
            .for_each(|(id, _)| self.meters.finish_seeding(*id));
        Ok(self.books.lock().await.restore(store).await?)
    }
}
