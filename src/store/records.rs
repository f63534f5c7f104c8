//! Reading and writing records. Each kind has a table of the same shape.

use std::collections::HashMap;

use anyhow::{Context, anyhow};
use futures_util::TryStreamExt;
use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::{AssertSqlSafe, SqliteConnection};
use uuid::Uuid;

use super::{Action, Authorship, Store, audit};
use crate::keys::{Identity, VirtualKey};
use crate::moment::Moment;
use crate::providers::{Credential, ModelConfiguration, Secrets};
use crate::tenancy::{AdminToken, Organization};

pub trait Entity: Serialize + DeserializeOwned + Send + Sync {
    const TABLE: &str;
    /// What the audit log and error messages call it.
    const NOUN: &str;

    fn id(&self) -> Uuid;
    fn name(&self) -> &str;
    /// `None` for the system's. An organization is its own.
    fn owner(&self) -> Option<Uuid>;
    fn created_at(&self) -> Moment;

    /// As the admin API shows it.
    fn public_id(&self) -> String {
        self.id().to_string()
    }

    fn secrets(&self) -> Option<&Secrets> {
        None
    }
}

/// Every record has these fields under the same names.
macro_rules! entity {
    ($type:ty, $table:literal, $noun:literal, $owner:ident $(, $more:item)?) => {
        impl Entity for $type {
            const TABLE: &str = $table;
            const NOUN: &str = $noun;

            fn id(&self) -> Uuid {
                self.id
            }
            fn name(&self) -> &str {
                &self.name
            }
            fn owner(&self) -> Option<Uuid> {
                self.$owner.into()
            }
            fn created_at(&self) -> Moment {
                self.created_at
            }
            $($more)?
        }
    };
}

entity!(Organization, "organizations", "organization", id);
entity!(Identity, "identities", "identity", organization_id);
entity!(
    VirtualKey,
    "virtual_keys",
    "virtual_key",
    organization_id,
    fn public_id(&self) -> String {
        VirtualKey::public_id(self.id)
    }
);
entity!(AdminToken, "admin_tokens", "admin_token", organization_id);
entity!(
    ModelConfiguration,
    "model_configurations",
    "model_configuration",
    organization_id
);
entity!(
    Credential,
    "credentials",
    "credential",
    organization_id,
    fn secrets(&self) -> Option<&Secrets> {
        Some(&self.login.secrets)
    }
);

impl Store {
    pub async fn load<T: Entity>(&self) -> anyhow::Result<Vec<T>> {
        let mut records = Vec::new();
        self.load_each(|record| records.push(record)).await?;
        Ok(records)
    }

    pub async fn load_each<T: Entity>(&self, mut take: impl FnMut(T)) -> anyhow::Result<()> {
        let sql = format!("SELECT id, record FROM {}", T::TABLE);
        let mut rows = sqlx::query_as::<_, (String, String)>(AssertSqlSafe(sql)).fetch(&self.pool);
        while let Some((id, json)) = rows.try_next().await? {
            let record = serde_json::from_str(&json);
            take(record.with_context(|| format!("the {} {id} is damaged", T::NOUN))?);
        }
        Ok(())
    }

    pub async fn load_credentials(&self) -> anyhow::Result<Vec<Credential>> {
        let sealed = sqlx::query_as("SELECT credential_id, sealed FROM secrets");
        let sealed: HashMap<String, String> =
            sealed.fetch_all(&self.pool).await?.into_iter().collect();
        let mut credentials = self.load::<Credential>().await?;
        for credential in &mut credentials {
            let id = credential.id.to_string();
            credential.login.secrets = (sealed.get(&id))
                .and_then(|sealed| self.master_key.open(&id, sealed))
                .and_then(|plain| serde_json::from_slice(&plain).ok())
                .ok_or_else(|| anyhow!("the secrets of the credential {id} are damaged"))?;
        }
        Ok(credentials)
    }

    /// Creates or replaces a record. With an `authorship`, the audit log gets an entry in the same
    /// transaction.
    pub async fn put<T: Entity>(
        &self,
        record: &T,
        authorship: Option<&Authorship<'_>>,
    ) -> sqlx::Result<()> {
        let mut transaction = self.pool.begin().await?;
        self.put_in(&mut transaction, record, authorship).await?;
        transaction.commit().await
    }

    /// As [`Self::put`], together with the identity that the key has made or changed.
    pub async fn put_key(
        &self,
        key: &VirtualKey,
        identity: Option<&Identity>,
        authorship: &Authorship<'_>,
    ) -> sqlx::Result<()> {
        let mut transaction = self.pool.begin().await?;
        if let Some(identity) = identity {
            self.put_in(&mut transaction, identity, None).await?;
        }
        self.put_in(&mut transaction, key, Some(authorship)).await?;
        transaction.commit().await
    }

    async fn put_in<T: Entity>(
        &self,
        transaction: &mut SqliteConnection,
        record: &T,
        authorship: Option<&Authorship<'_>>,
    ) -> sqlx::Result<()> {
        let id = record.id().to_string();
        let owner = record.owner().filter(|owner| *owner != record.id());
        let (column, value) = owner.map_or(("", ""), |_| (", organization_id", ", $4"));
        let sql = format!(
            "INSERT INTO {} (id, name, record{column}) VALUES ($1, $2, $3{value})
             ON CONFLICT (id) DO UPDATE SET name = excluded.name, record = excluded.record",
            T::TABLE
        );
        let mut upsert = sqlx::query(AssertSqlSafe(sql))
            .bind(&id)
            .bind(record.name())
            .bind(json(record)?);
        if let Some(owner) = owner {
            upsert = upsert.bind(owner.to_string());
        }

        upsert.execute(&mut *transaction).await?;
        if let Some(secrets) = record.secrets() {
            let sealed = self.master_key.seal(&id, json(secrets)?.as_bytes());
            put_sealed(transaction, &id, &self.master_key.id(), &sealed).await?;
        }
        if let Some(authorship) = authorship {
            audit::append(transaction, record, authorship).await?;
        }
        Ok(())
    }

    pub async fn delete<T: Entity>(&self, record: &T, actor: &AdminToken) -> sqlx::Result<()> {
        let mut transaction = self.pool.begin().await?;
        for table in [T::TABLE, "last_uses", "credits"] {
            sqlx::query(AssertSqlSafe(format!("DELETE FROM {table} WHERE id = $1")))
                .bind(record.id().to_string())
                .execute(&mut *transaction)
                .await?;
        }
        let authorship = Authorship {
            actor,
            action: Action::Delete,
            fields: Vec::new(),
        };
        audit::append(&mut transaction, record, &authorship).await?;
        transaction.commit().await
    }
}

pub(super) async fn put_sealed(
    connection: &mut SqliteConnection,
    credential_id: &str,
    master_key_id: &str,
    sealed: &str,
) -> sqlx::Result<()> {
    sqlx::query(
        "INSERT INTO secrets (credential_id, master_key_id, sealed) VALUES ($1, $2, $3)
         ON CONFLICT (credential_id)
         DO UPDATE SET master_key_id = excluded.master_key_id, sealed = excluded.sealed",
    )
    .bind(credential_id)
    .bind(master_key_id)
    .bind(sealed)
    .execute(connection)
    .await
    .map(drop)
}

fn json(value: &impl Serialize) -> sqlx::Result<String> {
    serde_json::to_string(value).map_err(|error| sqlx::Error::Encode(error.into()))
}
