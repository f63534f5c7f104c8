//! The checks that a store must pass before it is used.

use anyhow::ensure;

use super::connection::DbConnection;
use super::sql::{DbRow, sql};
use super::{MIGRATIONS, MasterKey};

pub async fn is_newer_format(connection: &mut DbConnection) -> anyhow::Result<bool> {
    let latest = connection.fetch_one(
        sql!("SELECT COALESCE(MAX(version), 0) FROM _sqlx_migrations"),
        |row| row.count(0),
    );
    Ok(latest.await? > MIGRATIONS.len() as u64)
}

pub async fn setting(connection: &mut DbConnection, name: &str) -> sqlx::Result<String> {
    let sql = sql!("SELECT value FROM settings WHERE name = ?", name);
    connection.fetch_one(sql, |row| row.get(0)).await
}

pub async fn check_secrets(connection: &mut DbConnection, key: &MasterKey) -> anyhow::Result<()> {
    let check = |row: &DbRow| {
        let (id, sealed): (&str, Option<&str>) = (row.get(0)?, row.get(1)?);
        let plaintext = sealed.and_then(|sealed| key.open(id, sealed));
        ensure!(
            plaintext.is_some(),
            "the secrets of the credential {id} are damaged"
        );
        Ok(())
    };
    let sql = sql!("SELECT id, sealed FROM credentials LEFT JOIN secrets ON credential_id = id");
    connection.for_each_row(sql, check).await
}
