//! Opens the store in the data folder. The checks before that only read, so one that fails is left
//! as it was.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use sqlx::ConnectOptions;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePool, SqlitePoolOptions};

use super::connection::{Connection, Pool};
use super::folder::{self, Folder};
use super::sql::sql;
use super::{MasterKey, Store, StoreSettings, inspection, migrator};

/// Past this size, reading every page would hold up the start.
const MAX_CHECKED_BYTES: u64 = 256 << 20;
/// Completes a sentence of advice.
const RESTORE: &str = "restore a backup into an empty `data_dir` (a gateway.db-wal that is left \
                       here would be replayed over it)";

pub async fn open(settings: &StoreSettings) -> anyhow::Result<Store> {
    let folder = Folder(&settings.data_dir);
    let lock = folder.claim()?;
    if !folder.database().exists() {
        folder.check_for_remains()?;
        let master_key = folder.first_master_key(settings.master_key.as_ref())?;
        (create(&folder, &master_key).await)
            .with_context(|| format!("can't make a store in {}", folder.0.display()))?;
    }
    let key_with_id = |id: &str| folder.master_key(settings.master_key.as_ref(), id);
    let (pool, master_key) = open_checked(&folder, key_with_id).await?;
    migrate(&pool).await?;
    Ok(Store {
        pool: Pool::Sqlite(pool),
        id: master_key.id(),
        master_key,
        _lock: Some(lock),
    })
}

pub async fn open_to_read(settings: &StoreSettings) -> anyhow::Result<Option<Store>> {
    let folder = Folder(&settings.data_dir);
    if !folder.database().exists() {
        return Ok(None);
    }
    let key_with_id = |id: &str| folder.master_key(settings.master_key.as_ref(), id);
    let master_key = inspect(&folder, key_with_id).await?;
    Ok(Some(Store {
        pool: Pool::Sqlite(SqlitePool::connect_with(reading_only(&folder)).await?),
        id: master_key.id(),
        master_key,
        _lock: None,
    }))
}

/// Opens the database for writing once it has passed every check, and gives its master key.
pub async fn open_checked(
    folder: &Folder<'_>,
    key_with_id: impl FnOnce(&str) -> anyhow::Result<MasterKey>,
) -> anyhow::Result<(SqlitePool, MasterKey)> {
    let master_key = inspect(folder, key_with_id).await?;
    let pool = SqlitePoolOptions::new()
        .max_connections(4)
        .acquire_timeout(Duration::from_secs(5))
        .connect_with(options(&folder.database()).journal_mode(SqliteJournalMode::Wal))
        .await
        .map_err(|error| unusable(folder, error.into()))?;
    Ok((pool, master_key))
}

pub fn options(path: &Path) -> SqliteConnectOptions {
    SqliteConnectOptions::new()
        .filename(path)
        .busy_timeout(Duration::from_secs(2))
        // Or a secret that was deleted or re-encrypted would linger in a free page.
        .pragma("secure_delete", "ON")
        .disable_statement_logging()
}

/// Made under another name, so that a file under the real one is always a whole store.
async fn create(folder: &Folder<'_>, master_key: &MasterKey) -> anyhow::Result<()> {
    let draft = folder.start_draft()?;
    let pool = SqlitePool::connect_with(options(&draft)).await?;
    migrate(&pool).await?;
    let pool = Pool::Sqlite(pool);
    let text = "INSERT INTO settings (name, value) VALUES ('master_key_id', ?)";
    pool.execute(sql!(text, master_key.id())).await?;
    pool.close().await;
    Ok(folder::rename_durably(&draft, &folder.database())?)
}

async fn migrate(pool: &SqlitePool) -> anyhow::Result<()> {
    (migrator().run(pool).await).map_err(|error| anyhow!("can't upgrade the store: {error}"))
}

/// Gives the store's master key, which `key_with_id` is to find.
async fn inspect(
    folder: &Folder<'_>,
    key_with_id: impl FnOnce(&str) -> anyhow::Result<MasterKey>,
) -> anyhow::Result<MasterKey> {
    let unusable = |error| unusable(folder, error);
    let pool = connect_to_read(folder).await.map_err(unusable)?;
    let checking = async {
        let mut connection = pool.connection().await?;
        ensure!(
            !inspection::is_from_a_newer_gateway(&mut connection)
                .await
                .map_err(unusable)?,
            "the store was written by a newer llm-gateway. Nothing was changed. Run that, or \
             {RESTORE}."
        );
        (check_pages(folder, &mut connection).await).map_err(unusable)?;
        let key_id = inspection::setting(&mut connection, "master_key_id").await;
        let key = key_with_id(&key_id.map_err(|error| unusable(error.into()))?)?;
        (inspection::check_secrets(&mut connection, &key).await).map_err(unusable)?;
        Ok(key)
    };
    let outcome = checking.await;
    pool.close().await;
    outcome
}

fn unusable(folder: &Folder<'_>, error: anyhow::Error) -> anyhow::Error {
    anyhow!(
        "can't open the store {}: {error}. Nothing was changed. Check the disk, or {RESTORE}.",
        folder.database().display()
    )
}

/// A connection that may write would fold the log into the database as it closed.
fn reading_only(folder: &Folder<'_>) -> SqliteConnectOptions {
    // Even a reader makes a log where there is none, unless it is told that nothing will change.
    let has_log = folder.write_ahead_log().exists();
    options(&folder.database())
        .read_only(true)
        .immutable(!has_log)
}

async fn connect_to_read(folder: &Folder<'_>) -> anyhow::Result<Pool> {
    ensure!(folder.database().metadata()?.len() > 0, "it is empty");
    Ok(Pool::Sqlite(
        SqlitePool::connect_with(reading_only(folder)).await?,
    ))
}

async fn check_pages(folder: &Folder<'_>, connection: &mut Connection) -> anyhow::Result<()> {
    if folder.database().metadata()?.len() <= MAX_CHECKED_BYTES {
        let finding = connection.one(sql!("PRAGMA quick_check(1)"), |row| row.get::<String>(0));
        ensure!(finding.await? == "ok", "it is damaged");
    }
    Ok(())
}
