//! The store: SQLite in the data folder, through SQL that PostgreSQL runs too.
//!
//! Records are read once, at the start, and written through. No proxied request comes here.

mod audit;
mod folder;
mod maintenance;
mod master_key;
mod records;
mod reports;
mod request_log;
mod usage;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use sqlx::SqlStr;
use sqlx::migrate::{MigrateError, Migration, MigrationType, Migrator};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePool, SqlitePoolOptions};

pub use audit::{Action, AuditEntry, AuditQuery, Authorship};
pub use maintenance::{backup, rekey};
pub use master_key::MasterKey;
pub use records::Entity;
pub use reports::{Dimension, Report, ReportRow, Selection};
pub use request_log::{LoggedRequest, RequestFilter};
pub use usage::Activity;

use folder::Folder;

const MIGRATIONS: [(&str, &str); 2] = [
    (
        "credentials",
        include_str!("migrations/0001_credentials.sql"),
    ),
    (
        "keys and usage",
        include_str!("migrations/0002_keys_and_usage.sql"),
    ),
];
/// Past this size, reading every page would hold up the start.
const MAX_CHECKED_BYTES: u64 = 256 << 20;

#[derive(Clone, PartialEq)]
pub struct StoreSettings {
    pub data_dir: PathBuf,
    /// `None` is the key in the data folder.
    pub master_key: Option<MasterKey>,
}

pub struct Store {
    pool: SqlitePool,
    master_key: MasterKey,
    /// Held for as long as the store is open.
    _lock: File,
}

impl Store {
    /// Makes the store if there is none. One that can't be used is left as it is.
    pub async fn open(settings: &StoreSettings) -> anyhow::Result<Self> {
        let folder = Folder(&settings.data_dir);
        let lock = folder.claim()?;
        if !folder.database().exists() {
            let master_key = folder.first_master_key(settings.master_key.as_ref())?;
            (create(&folder, &master_key).await)
                .with_context(|| format!("can't make a store in {}", folder.0.display()))?;
        }
        let (pool, key_id) = open_checked(&folder).await?;
        let master_key = folder.master_key(settings.master_key.as_ref(), &key_id)?;
        migrate(&pool).await?;
        Ok(Self {
            pool,
            master_key,
            _lock: lock,
        })
    }

    pub async fn close(&self) {
        self.pool.close().await;
    }
}

/// Made under another name, so that a file under the real one is always a whole store.
async fn create(folder: &Folder<'_>, master_key: &MasterKey) -> anyhow::Result<()> {
    let draft = folder.start_draft()?;
    let pool = SqlitePool::connect_with(options(&draft)).await?;
    migrate(&pool).await?;
    sqlx::query("INSERT INTO settings (name, value) VALUES ('master_key_id', $1)")
        .bind(master_key.id())
        .execute(&pool)
        .await?;
    pool.close().await;
    Ok(folder::rename_durably(&draft, &folder.database())?)
}

/// Opens the database, and gives the id of the master key that it was written under.
async fn open_checked(folder: &Folder<'_>) -> anyhow::Result<(SqlitePool, String)> {
    let path = folder.database();
    let opening = async {
        let size = path.metadata()?.len();
        ensure!(size > 0, "it is empty");
        let options = options(&path).journal_mode(SqliteJournalMode::Wal);
        let pool = SqlitePoolOptions::new()
            .max_connections(4)
            .acquire_timeout(Duration::from_secs(5))
            .connect_with(options)
            .await?;
        if size <= MAX_CHECKED_BYTES {
            let check = sqlx::query_scalar("PRAGMA quick_check(1)").fetch_one(&pool);
            let finding: String = check.await?;
            ensure!(finding == "ok", "it is damaged");
        }
        let key_id = sqlx::query_scalar("SELECT value FROM settings WHERE name = 'master_key_id'");
        let key_id = key_id.fetch_one(&pool).await?;
        Ok((pool, key_id))
    };
    opening.await.map_err(|error: anyhow::Error| {
        anyhow!(
            "can't open the store {}: {error}. Nothing was changed. Check the disk, or put a \
             backup in its place.",
            path.display()
        )
    })
}

fn options(path: &Path) -> SqliteConnectOptions {
    SqliteConnectOptions::new()
        .filename(path)
        .busy_timeout(Duration::from_secs(2))
        // Or a secret that was deleted or re-encrypted would linger in a free page.
        .pragma("secure_delete", "ON")
}

async fn migrate(pool: &SqlitePool) -> anyhow::Result<()> {
    let migrations = (1..).zip(MIGRATIONS).map(|(version, (name, sql))| {
        let sql = SqlStr::from_static(sql);
        Migration::new(version, name.into(), MigrationType::Simple, sql, false)
    });
    match Migrator::with_migrations(migrations.collect())
        .run(pool)
        .await
    {
        Err(MigrateError::VersionMissing(_)) => Err(anyhow!(
            "the store was written by a newer llm-gateway; run that, or restore a backup"
        )),
        outcome => outcome.map_err(|error| anyhow!("can't upgrade the store: {error}")),
    }
}
