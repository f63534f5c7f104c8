//! The checks on a store before it is used. They only read, so one that fails is left as it was.

use anyhow::{anyhow, ensure};
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{Connection, SqliteConnection};

use super::folder::Folder;
use super::{MIGRATIONS, MasterKey, options};

/// Past this size, reading every page would hold up the start.
const MAX_CHECKED_BYTES: u64 = 256 << 20;
/// Completes a sentence of advice.
const RESTORE: &str = "restore a backup into an empty `data_dir` (a gateway.db-wal that is left \
                       here would be replayed over it)";

/// Gives the store's master key, which `key_with_id` is to find.
pub async fn inspect(
    folder: &Folder<'_>,
    key_with_id: impl FnOnce(&str) -> anyhow::Result<MasterKey>,
) -> anyhow::Result<MasterKey> {
    let unusable = |error| unusable(folder, error);
    let mut connection = connect_to_read(folder).await.map_err(unusable)?;
    let checking = async {
        let version = version(&mut connection).await.map_err(unusable)?;
        ensure!(
            version <= MIGRATIONS.len() as i64,
            "the store was written by a newer llm-gateway. Nothing was changed. Run that, or \
             {RESTORE}."
        );
        (check_pages(folder, &mut connection).await).map_err(unusable)?;
        let key_id = master_key_id(&mut connection).await;
        let key = key_with_id(&key_id.map_err(unusable)?)?;
        (check_secrets(&mut connection, &key).await).map_err(unusable)?;
        Ok(key)
    };
    let outcome = checking.await;
    connection.close().await?;
    outcome
}

pub fn unusable(folder: &Folder<'_>, error: anyhow::Error) -> anyhow::Error {
    anyhow!(
        "can't open the store {}: {error}. Nothing was changed. Check the disk, or {RESTORE}.",
        folder.database().display()
    )
}

/// A connection that may write would fold the log into the database as it closed.
pub fn reading_only(folder: &Folder<'_>) -> SqliteConnectOptions {
    // Even a reader makes a log where there is none, unless it is told that nothing will change.
    let has_log = folder.write_ahead_log().exists();
    options(&folder.database())
        .read_only(true)
        .immutable(!has_log)
}

async fn connect_to_read(folder: &Folder<'_>) -> anyhow::Result<SqliteConnection> {
    ensure!(folder.database().metadata()?.len() > 0, "it is empty");
    Ok(SqliteConnection::connect_with(&reading_only(folder)).await?)
}

async fn version(connection: &mut SqliteConnection) -> anyhow::Result<i64> {
    let latest = sqlx::query_scalar("SELECT MAX(version) FROM _sqlx_migrations");
    Ok(latest.fetch_one(connection).await?)
}

async fn check_pages(folder: &Folder<'_>, connection: &mut SqliteConnection) -> anyhow::Result<()> {
    if folder.database().metadata()?.len() <= MAX_CHECKED_BYTES {
        let check = sqlx::query_scalar("PRAGMA quick_check(1)");
        let finding: String = check.fetch_one(connection).await?;
        ensure!(finding == "ok", "it is damaged");
    }
    Ok(())
}

async fn master_key_id(connection: &mut SqliteConnection) -> anyhow::Result<String> {
    let key_id = sqlx::query_scalar("SELECT value FROM settings WHERE name = 'master_key_id'");
    Ok(key_id.fetch_one(connection).await?)
}

async fn check_secrets(connection: &mut SqliteConnection, key: &MasterKey) -> anyhow::Result<()> {
    let rows = sqlx::query_as::<_, (String, Option<String>)>(
        "SELECT id, sealed FROM credentials LEFT JOIN secrets ON credential_id = id",
    );
    for (id, sealed) in rows.fetch_all(connection).await? {
        let plain = sealed.and_then(|sealed| key.open(&id, &sealed));
        ensure!(
            plain.is_some(),
            "the secrets of the credential {id} are damaged"
        );
    }
    Ok(())
}
