//! The store: SQLite in the data folder, or PostgreSQL for several nodes, through one set of SQL.
//!
//! Records are read at the start, and written through. No proxied request comes here.

mod activity;
mod audit;
mod bulk;
mod changes;
mod connection;
mod copy;
mod folder;
mod inspection;
mod maintenance;
mod master_key;
mod postgres;
mod records;
mod reports;
mod request_log;
mod rollup_level;
mod sql;
mod sqlite;
mod usage_snapshot;

use std::fs::File;
use std::path::PathBuf;
use std::time::Duration;

use sqlx::SqlStr;
use sqlx::migrate::{Migration, MigrationType, Migrator};

pub use activity::{BatchId, UsageWrite};
pub use audit::{AuditAction, AuditContext, AuditEntry, AuditQuery};
pub use changes::{ChangeLogEntry, Transaction};
pub use copy::copy;
pub use maintenance::{backup, rekey};
pub use master_key::MasterKey;
pub use postgres::PostgresUrl;
pub use records::Entity;
pub use reports::{Dimension, Report, ReportQuery, ReportRow};
pub use request_log::{LoggedRequest, RequestFilter};
pub use usage_snapshot::UsageSnapshot;

use connection::Pool;

const MIGRATIONS: [(&str, &str); 4] = [
    (
        "credentials",
        include_str!("migrations/0001_credentials.sql"),
    ),
    (
        "keys and usage",
        include_str!("migrations/0002_keys_and_usage.sql"),
    ),
    ("summaries", include_str!("migrations/0003_summaries.sql")),
    ("nodes", include_str!("migrations/0004_nodes.sql")),
];

#[derive(Clone, PartialEq)]
pub struct StoreSettings {
    pub data_dir: PathBuf,
    /// `None` is SQLite in the data folder.
    pub url: Option<PostgresUrl>,
    /// For an answer from PostgreSQL.
    pub timeout: Duration,
    /// `None` is the key in the data folder.
    pub master_key: Option<MasterKey>,
}

pub struct Store {
    pool: Pool,
    master_key: MasterKey,
    /// Tells it from another store whose nodes use the same Redis.
    id: String,
    /// Held for as long as SQLite is open for writing.
    _lock: Option<File>,
}

impl Store {
    /// Makes the store if there is none. One that can't be used is left as it is.
    pub async fn open(settings: &StoreSettings) -> anyhow::Result<Self> {
        match &settings.url {
            Some(url) => postgres::open(url, settings).await,
            None => sqlite::open(settings).await,
        }
    }

    /// `None` if there is none. Another process may be serving from it.
    pub async fn open_to_read(settings: &StoreSettings) -> anyhow::Result<Option<Self>> {
        match &settings.url {
            Some(url) => postgres::open_to_read(url, settings).await,
            None => sqlite::open_to_read(settings).await,
        }
    }

    /// Whether other nodes may be using it too.
    pub fn is_shared(&self) -> bool {
        matches!(self.pool, Pool::Postgres(..))
    }

    pub fn id(&self) -> &str {
        &self.id
    }

    /// Every node of one store has the same.
    pub fn master_key(&self) -> &MasterKey {
        &self.master_key
    }

    pub async fn close(&self) {
        self.pool.close().await;
    }
}

fn migrator() -> Migrator {
    let migrations = (1..).zip(MIGRATIONS).map(|(version, (name, sql))| {
        let sql = SqlStr::from_static(sql);
        Migration::new(version, name.into(), MigrationType::Simple, sql, false)
    });
    Migrator::with_migrations(migrations.collect())
}
