//! The store's records, in memory.

use std::collections::BTreeMap;
use std::sync::Arc;

use uuid::Uuid;

use crate::auth::{AdminToken, Organization};
use crate::providers::{Credential, ModelConfiguration};
use crate::store::{Entity, Store};

pub type Shelf<T> = BTreeMap<Uuid, Arc<T>>;

/// These are few and rarely change, so a change makes a copy.
#[derive(Clone, Default)]
pub struct StoredRecords {
    pub organizations: Shelf<Organization>,
    pub tokens: Shelf<AdminToken>,
    pub credentials: Shelf<Credential>,
    pub configurations: Shelf<ModelConfiguration>,
}

impl StoredRecords {
    /// For a gateway without a store.
    pub(super) fn bare() -> Self {
        Self {
            organizations: shelve(vec![Organization::the_default()]),
            ..Self::default()
        }
    }

    pub(super) async fn load(store: &Store) -> anyhow::Result<Self> {
        let mut organizations = store.load::<Organization>().await?;
        if !organizations
            .iter()
            .any(|o| o.id == Organization::DEFAULT_ID)
        {
            let default = Organization::the_default();
            // Another node may be making it too, or may have changed it since.
            let mut change = store.begin_change().await?;
            let mut made = Vec::new();
            store
                .load_each(Some(&[default.id]), |it| made.push(it))
                .await?;
            let default = match made.pop() {
                Some(made) => made,
                None => change.put(&default, None).await.map(|()| default)?,
            };
            change.commit().await?;
            organizations.push(default);
        }
        Ok(Self {
            organizations: shelve(organizations),
            tokens: shelve(store.load().await?),
            credentials: shelve(store.load().await?),
            configurations: shelve(store.load().await?),
        })
    }

    pub fn configurations_on(&self, credential: Uuid) -> impl Iterator<Item = &ModelConfiguration> {
        let all = self
            .configurations
            .values()
            .map(|configuration| &**configuration);
        all.filter(move |configuration| configuration.credential_id == credential)
    }
}

fn shelve<T: Entity>(records: Vec<T>) -> Shelf<T> {
    (records
        .into_iter()
        .map(|record| (record.id(), record.into())))
    .collect()
}
