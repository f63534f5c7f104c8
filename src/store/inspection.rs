//! The checks on a store before it is used.

use anyhow::ensure;

use super::connection::Connection;
use super::sql::{Row, sql};
use super::{MIGRATIONS, MasterKey};

pub async fn is_from_a_newer_gateway(connection: &mut Connection) -> anyhow::Result<bool> {
    let latest = connection.one(
        sql!("SELECT COALESCE(MAX(version), 0) FROM _sqlx_migrations"),
        |row| row.count(0),
    );
    Ok(latest.await? > MIGRATIONS.len() as u64)
}

pub async fn setting(connection: &mut Connection, name: &str) -> sqlx::Result<String> {
    let sql = sql!("SELECT value FROM settings WHERE name = ?", name);
    connection.one(sql, |row| row.get(0)).await
}

pub async fn check_secrets(connection: &mut Connection, key: &MasterKey) -> anyhow::Result<()> {
    let check = |row: &Row| {
        let (id, sealed): (&str, Option<&str>) = (row.get(0)?, row.get(1)?);
        let plain = sealed.and_then(|sealed| key.open(id, sealed));
        ensure!(
            plain.is_some(),
            "the secrets of the credential {id} are damaged"
        );
        Ok(())
    };
    let sql = sql!("SELECT id, sealed FROM credentials LEFT JOIN secrets ON credential_id = id");
    connection.each(sql, check).await
}
