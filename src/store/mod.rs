//! The store: SQLite in the data folder, through SQL that PostgreSQL runs too.
//!
//! Records are read once, at the start, and written through. No proxied request comes here.

mod activity;
mod audit;
mod bulk;
mod folder;
mod grain;
mod inspection;
mod maintenance;
mod master_key;
mod past;
mod records;
mod reports;
mod request_log;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow};
use sqlx::migrate::{Migration, MigrationType, Migrator};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePool, SqlitePoolOptions};
use sqlx::{SqlStr, SqliteConnection};

pub use activity::Activity;
pub use audit::{Action, AuditEntry, AuditQuery, Authorship};
pub use maintenance::{backup, rekey};
pub use master_key::MasterKey;
pub use records::Entity;
pub use reports::{Dimension, Report, ReportRow, Selection};
pub use request_log::{LoggedRequest, RequestFilter};

use folder::Folder;

const MIGRATIONS: [(&str, &str); 3] = [
    (
        "credentials",
        include_str!("migrations/0001_credentials.sql"),
    ),
    (
        "keys and usage",
        include_str!("migrations/0002_keys_and_usage.sql"),
    ),
    ("summaries", include_str!("migrations/0003_summaries.sql")),
];

#[derive(Clone, PartialEq)]
pub struct StoreSettings {
    pub data_dir: PathBuf,
    /// `None` is the key in the data folder.
    pub master_key: Option<MasterKey>,
}

pub struct Store {
    pool: SqlitePool,
    master_key: MasterKey,
    /// Held for as long as the store is open for writing.
    _lock: Option<File>,
}

impl Store {
    /// Makes the store if there is none. One that can't be used is left as it is.
    pub async fn open(settings: &StoreSettings) -> anyhow::Result<Self> {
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
        Ok(Self {
            pool,
            master_key,
            _lock: Some(lock),
        })
    }

    /// `None` if there is none. Another process may be serving from it.
    pub async fn open_to_read(settings: &StoreSettings) -> anyhow::Result<Option<Self>> {
        let folder = Folder(&settings.data_dir);
        if !folder.database().exists() {
            return Ok(None);
        }
        let key_with_id = |id: &str| folder.master_key(settings.master_key.as_ref(), id);
        Ok(Some(Self {
            master_key: inspection::inspect(&folder, key_with_id).await?,
            pool: SqlitePool::connect_with(inspection::reading_only(&folder)).await?,
            _lock: None,
        }))
    }

    /// Every node of one store has the same.
    pub fn master_key(&self) -> &MasterKey {
        &self.master_key
    }

    pub async fn close(&self) {
        self.pool.close().await;
    }

    /// For a long read. It keeps offering its core, so that no request waits for a time slice.
    async fn courteous_reader(&self) -> sqlx::Result<SqliteConnection> {
        const STEPS_BETWEEN_OFFERS: i32 = 2000;
        let mut connection = self.pool.acquire().await?.detach();
        let offer = || {
            std::thread::yield_now();
            true
        };
        (connection.lock_handle().await?).set_progress_handler(STEPS_BETWEEN_OFFERS, offer);
        Ok(connection)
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

/// Opens the database for writing once it has passed every check, and gives its master key.
async fn open_checked(
    folder: &Folder<'_>,
    key_with_id: impl FnOnce(&str) -> anyhow::Result<MasterKey>,
) -> anyhow::Result<(SqlitePool, MasterKey)> {
    let master_key = inspection::inspect(folder, key_with_id).await?;
    let pool = SqlitePoolOptions::new()
        .max_connections(4)
        .acquire_timeout(Duration::from_secs(5))
        .connect_with(options(&folder.database()).journal_mode(SqliteJournalMode::Wal))
        .await
        .map_err(|error| inspection::unusable(folder, error.into()))?;
    Ok((pool, master_key))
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
    let migrator = Migrator::with_migrations(migrations.collect());
    (migrator.run(pool).await).map_err(|error| anyhow!("can't upgrade the store: {error}"))
}
