//! Pools and connections for either database. Every wait for PostgreSQL has a timeout.

use std::io;
use std::time::Duration;

use futures_util::TryStreamExt;
use sqlx::pool::PoolConnection;
use sqlx::{PgPool, Postgres, Sqlite, SqliteConnection, SqlitePool, Transaction};

use super::sql::{DbRow, Sql, sql};

const LONG_READ_TIMEOUT: Duration = Duration::from_secs(300);

pub enum DbPool {
    Sqlite(SqlitePool),
    /// With the timeout for each response.
    Postgres(PgPool, Duration),
}

pub struct DbConnection(ConnectionKind);

enum ConnectionKind {
    Sqlite(PoolConnection<Sqlite>),
    SqliteReader(SqliteConnection),
    SqliteTransaction(Transaction<'static, Sqlite>),
    Postgres(PostgresConnection),
}

struct PostgresConnection {
    connection: PoolConnection<Postgres>,
    timeout: Duration,
    is_in_transaction: bool,
    is_waiting: bool,
}

/// Closes a connection that is dropped in a query or a transaction, since the server may never
/// respond on it.
impl Drop for PostgresConnection {
    fn drop(&mut self) {
        if self.is_in_transaction || self.is_waiting {
            self.connection.close_on_drop();
        }
    }
}

impl DbPool {
    pub async fn connection(&self) -> sqlx::Result<DbConnection> {
        Ok(DbConnection(match self {
            Self::Sqlite(pool) => ConnectionKind::Sqlite(pool.acquire().await?),
            Self::Postgres(pool, timeout) => ConnectionKind::Postgres(PostgresConnection {
                connection: pool.acquire().await?,
                timeout: *timeout,
                is_in_transaction: false,
                is_waiting: false,
            }),
        }))
    }

    /// Begins a transaction, which has no effect until [`DbConnection::commit`].
    pub async fn transaction(&self) -> sqlx::Result<DbConnection> {
        match self {
            Self::Sqlite(pool) => Ok(DbConnection(ConnectionKind::SqliteTransaction(
                pool.begin().await?,
            ))),
            Self::Postgres(..) => self.connection().await?.begin("").await,
        }
    }

    /// A connection for a long read. On SQLite its thread yields often, so that no request waits a
    /// whole time slice for the core.
    pub async fn reader(&self) -> sqlx::Result<DbConnection> {
        const STEPS_BETWEEN_YIELDS: i32 = 2000;
        let Self::Sqlite(pool) = self else {
            return Ok(self.connection().await?.with_long_timeout());
        };
        let mut connection = pool.acquire().await?.detach();
        let yield_core = || {
            std::thread::yield_now();
            true
        };
        (connection.lock_handle().await?).set_progress_handler(STEPS_BETWEEN_YIELDS, yield_core);
        Ok(DbConnection(ConnectionKind::SqliteReader(connection)))
    }

    /// A transaction for long reads that must all see the same state. End it with
    /// [`DbConnection::commit`].
    pub async fn snapshot(&self) -> sqlx::Result<DbConnection> {
        match self {
            Self::Sqlite(_) => self.transaction().await,
            Self::Postgres(..) => {
                let connection = self.connection().await?;
                Ok(connection
                    .begin("ISOLATION LEVEL REPEATABLE READ")
                    .await?
                    .with_long_timeout())
            }
        }
    }

    pub async fn execute(&self, sql: Sql<'_>) -> sqlx::Result<u64> {
        self.connection().await?.execute(sql).await
    }

    pub async fn close(&self) {
        match self {
            Self::Sqlite(pool) => pool.close().await,
            Self::Postgres(pool, timeout) => _ = tokio::time::timeout(*timeout, pool.close()).await,
        }
    }
}

impl DbConnection {
    pub fn is_remote(&self) -> bool {
        matches!(self.0, ConnectionKind::Postgres(_))
    }

    pub fn with_long_timeout(mut self) -> Self {
        if let ConnectionKind::Postgres(postgres) = &mut self.0 {
            postgres.timeout = LONG_READ_TIMEOUT;
        }
        self
    }

    /// Returns the number of rows changed.
    pub async fn execute(&mut self, sql: Sql<'_>) -> sqlx::Result<u64> {
        match self.0.as_driver() {
            ConnectionRef::Sqlite(connection) => {
                Ok(sql.for_sqlite().execute(connection).await?.rows_affected())
            }
            ConnectionRef::Postgres(postgres) => {
                postgres.is_waiting = true;
                let executing = sql.for_postgres().execute(&mut *postgres.connection);
                let outcome = with_timeout(postgres.timeout, executing).await?;
                postgres.is_waiting = false;
                Ok(outcome.rows_affected())
            }
        }
    }

    pub async fn for_each_row<E: From<sqlx::Error>>(
        &mut self,
        sql: Sql<'_>,
        mut visit: impl FnMut(&DbRow) -> Result<(), E>,
    ) -> Result<(), E> {
        match self.0.as_driver() {
            ConnectionRef::Sqlite(connection) => {
                let mut rows = sql.for_sqlite().fetch(connection);
                while let Some(row) = rows.try_next().await? {
                    visit(&DbRow::Sqlite(row))?;
                }
            }
            ConnectionRef::Postgres(postgres) => {
                postgres.is_waiting = true;
                let mut rows = sql.for_postgres().fetch(&mut *postgres.connection);
                while let Some(row) = with_timeout(postgres.timeout, rows.try_next()).await? {
                    visit(&DbRow::Postgres(row))?;
                }
                postgres.is_waiting = false;
            }
        }
        Ok(())
    }

    pub async fn fetch_all<T>(
        &mut self,
        sql: Sql<'_>,
        read: impl Fn(&DbRow) -> sqlx::Result<T>,
    ) -> sqlx::Result<Vec<T>> {
        let mut rows = Vec::new();
        self.for_each_row(sql, |row| read(row).map(|it| rows.push(it)))
            .await?;
        Ok(rows)
    }

    pub async fn fetch_one<T>(
        &mut self,
        sql: Sql<'_>,
        read: impl Fn(&DbRow) -> sqlx::Result<T>,
    ) -> sqlx::Result<T> {
        self.fetch_all(sql, read)
            .await?
            .pop()
            .ok_or(sqlx::Error::RowNotFound)
    }

    pub async fn commit(mut self) -> sqlx::Result<()> {
        if let ConnectionKind::SqliteTransaction(transaction) = self.0 {
            return transaction.commit().await;
        }
        self.execute(sql!("COMMIT")).await?;
        if let ConnectionKind::Postgres(postgres) = &mut self.0 {
            postgres.is_in_transaction = false;
        }
        Ok(())
    }

    async fn begin(mut self, mode: &str) -> sqlx::Result<Self> {
        let ConnectionKind::Postgres(postgres) = &mut self.0 else {
            return Ok(self);
        };
        postgres.is_in_transaction = true;
        // The timeout stops a frozen node from holding locks that the others need.
        let idle_ms = postgres.timeout.as_millis() * 2;
        let begin =
            format!("BEGIN {mode}; SET LOCAL idle_in_transaction_session_timeout = {idle_ms}");
        let beginning =
            sqlx::raw_sql(sqlx::AssertSqlSafe(begin)).execute(&mut *postgres.connection);
        with_timeout(postgres.timeout, beginning).await?;
        Ok(self)
    }
}

enum ConnectionRef<'a> {
    Sqlite(&'a mut SqliteConnection),
    Postgres(&'a mut PostgresConnection),
}

impl ConnectionKind {
    fn as_driver(&mut self) -> ConnectionRef<'_> {
        match self {
            Self::Sqlite(connection) => ConnectionRef::Sqlite(connection),
            Self::SqliteReader(connection) => ConnectionRef::Sqlite(connection),
            Self::SqliteTransaction(connection) => ConnectionRef::Sqlite(connection),
            Self::Postgres(postgres) => ConnectionRef::Postgres(postgres),
        }
    }
}

pub async fn with_timeout<T>(
    timeout: Duration,
    work: impl Future<Output = sqlx::Result<T>>,
) -> sqlx::Result<T> {
    let timed_out = |_| io::Error::new(io::ErrorKind::TimedOut, "no response in time");
    tokio::time::timeout(timeout, work)
        .await
        .map_err(timed_out)?
}
