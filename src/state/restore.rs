//! The start: from the store into memory.

use super::AppState;
use crate::auth::VirtualKey;
use crate::store::Store;
use crate::types::UnixMicros;

impl AppState {
    pub(super) async fn restore(&self, store: &Store) -> anyhow::Result<()> {
        let (view, now) = (self.view(), UnixMicros::now());
        for identity in store.load().await? {
            self.keys.put_identity(identity);
        }
        store
            .load_each(None, |key: VirtualKey| {
                _ = self.keys.replace(key.id, Some(key.into()))
            })
            .await?;
        let keys = self.all_keys(&view);

        self.load_last_uses(store, UnixMicros(0)).await?;
        let mut past = store.usage_snapshot().await?;
        for (key, balance) in past.balances(None).await? {
            self.meters.restore_balance(key, balance);
        }

        let organizations = view
            .records
            .organizations
            .values()
            .map(|it| (it.id, &*it.budgets));
        let budgeted: Vec<_> = (organizations
            .chain(keys.iter().map(|key| (key.id, &*key.budgets))))
        .filter(|(id, budgets)| self.meters.open_budgets(*id, budgets, now))
        .collect();
        past.each_spend(None, now, |past| {
            self.meters.restore_spend(past, now);
            self.meters.seed(past);
        })
        .await?;
        budgeted
            .iter()
            .for_each(|(id, _)| self.meters.finish_seeding(*id));
        self.books.lock().await.restore(&mut past).await?;
        Ok(past.close().await?)
    }

    pub(super) async fn load_last_uses(
        &self,
        store: &Store,
        since: UnixMicros,
    ) -> sqlx::Result<()> {
        let view = self.view();
        for (id, at) in store.last_uses_since(since).await? {
            let credential = || Some(view.records.credentials.get(&id)?.last_use.clone());
            if let Some(last_use) = self
                .key(&view, id)
                .map(|key| key.last_use.clone())
                .or_else(credential)
            {
                last_use.mark_saved(at);
            }
        }
        Ok(())
    }
}
