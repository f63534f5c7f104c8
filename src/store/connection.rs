//! A connection to either database. No wait for PostgreSQL is without end.

use std::io;
use std::time::Duration;

use futures_util::TryStreamExt;
use sqlx::pool::PoolConnection;
use sqlx::{PgPool, Postgres, Sqlite, SqliteConnection, SqlitePool, Transaction};

use super::sql::{Row, Sql, sql};

const PATIENCE_FOR_LONG_READS: Duration = Duration::from_secs(300);

pub enum Pool {
    Sqlite(SqlitePool),
    /// With how long an answer may take.
    Postgres(PgPool, Duration),
}

pub struct Connection(Link);

enum Link {
    Sqlite(PoolConnection<Sqlite>),
    SqliteReader(SqliteConnection),
    SqliteTransaction(Transaction<'static, Sqlite>),
    Postgres(Remote),
}

struct Remote {
    connection: PoolConnection<Postgres>,
    patience: Duration,
    is_in_transaction: bool,
    is_waiting: bool,
}

/// One that was left half way is closed, since the server may never answer it.
impl Drop for Remote {
    fn drop(&mut self) {
        if self.is_in_transaction || self.is_waiting {
            self.connection.close_on_drop();
        }
    }
}

impl Pool {
    pub async fn connection(&self) -> sqlx::Result<Connection> {
        Ok(Connection(match self {
            Self::Sqlite(pool) => Link::Sqlite(pool.acquire().await?),
            Self::Postgres(pool, patience) => Link::Postgres(Remote {
                connection: pool.acquire().await?,
                patience: *patience,
                is_in_transaction: false,
                is_waiting: false,
            }),
        }))
    }

    /// Nothing that it does counts until [`Connection::commit`].
    pub async fn transaction(&self) -> sqlx::Result<Connection> {
        match self {
            Self::Sqlite(pool) => Ok(Connection(Link::SqliteTransaction(pool.begin().await?))),
            Self::Postgres(..) => self.connection().await?.begin("").await,
        }
    }

    /// For a long read. SQLite's keeps offering its core, so that no request waits for a time slice.
    pub async fn reader(&self) -> sqlx::Result<Connection> {
        const STEPS_BETWEEN_OFFERS: i32 = 2000;
        let Self::Sqlite(pool) = self else {
            return Ok(self.connection().await?.patient());
        };
        let mut connection = pool.acquire().await?.detach();
        let offer = || {
            std::thread::yield_now();
            true
        };
        (connection.lock_handle().await?).set_progress_handler(STEPS_BETWEEN_OFFERS, offer);
        Ok(Connection(Link::SqliteReader(connection)))
    }

    /// For long reads that all see one state. It ends with [`Connection::commit`] too.
    pub async fn snapshot(&self) -> sqlx::Result<Connection> {
        match self {
            Self::Sqlite(_) => self.transaction().await,
            Self::Postgres(..) => {
                let connection = self.connection().await?;
                Ok(connection
                    .begin("ISOLATION LEVEL REPEATABLE READ")
                    .await?
                    .patient())
            }
        }
    }

    pub async fn execute(&self, sql: Sql<'_>) -> sqlx::Result<u64> {
        self.connection().await?.execute(sql).await
    }

    pub async fn close(&self) {
        match self {
            Self::Sqlite(pool) => pool.close().await,
            Self::Postgres(pool, patience) => {
                _ = tokio::time::timeout(*patience, pool.close()).await
            }
        }
    }
}

impl Connection {
    pub fn is_remote(&self) -> bool {
        matches!(self.0, Link::Postgres(_))
    }

    pub fn patient(mut self) -> Self {
        if let Link::Postgres(remote) = &mut self.0 {
            remote.patience = PATIENCE_FOR_LONG_READS;
        }
        self
    }

    /// Gives how many rows it changed.
    pub async fn execute(&mut self, sql: Sql<'_>) -> sqlx::Result<u64> {
        match self.0.either() {
            Either::Sqlite(connection) => {
                Ok(sql.for_sqlite().execute(connection).await?.rows_affected())
            }
            Either::Postgres(remote) => {
                remote.is_waiting = true;
                let executing = sql.for_postgres().execute(&mut *remote.connection);
                let outcome = within(remote.patience, executing).await?;
                remote.is_waiting = false;
                Ok(outcome.rows_affected())
            }
        }
    }

    pub async fn each<E: From<sqlx::Error>>(
        &mut self,
        sql: Sql<'_>,
        mut visit: impl FnMut(&Row) -> Result<(), E>,
    ) -> Result<(), E> {
        match self.0.either() {
            Either::Sqlite(connection) => {
                let mut rows = sql.for_sqlite().fetch(connection);
                while let Some(row) = rows.try_next().await? {
                    visit(&Row::Sqlite(row))?;
                }
            }
            Either::Postgres(remote) => {
                remote.is_waiting = true;
                let mut rows = sql.for_postgres().fetch(&mut *remote.connection);
                while let Some(row) = within(remote.patience, rows.try_next()).await? {
                    visit(&Row::Postgres(row))?;
                }
                remote.is_waiting = false;
            }
        }
        Ok(())
    }

    pub async fn all<T>(
        &mut self,
        sql: Sql<'_>,
        read: impl Fn(&Row) -> sqlx::Result<T>,
    ) -> sqlx::Result<Vec<T>> {
        let mut all = Vec::new();
        self.each(sql, |row| read(row).map(|it| all.push(it)))
            .await?;
        Ok(all)
    }

    pub async fn one<T>(
        &mut self,
        sql: Sql<'_>,
        read: impl Fn(&Row) -> sqlx::Result<T>,
    ) -> sqlx::Result<T> {
        self.all(sql, read)
            .await?
            .pop()
            .ok_or(sqlx::Error::RowNotFound)
    }

    pub async fn commit(mut self) -> sqlx::Result<()> {
        if let Link::SqliteTransaction(transaction) = self.0 {
            return transaction.commit().await;
        }
        self.execute(sql!("COMMIT")).await?;
        if let Link::Postgres(remote) = &mut self.0 {
            remote.is_in_transaction = false;
        }
        Ok(())
    }

    async fn begin(mut self, mode: &str) -> sqlx::Result<Self> {
        let Link::Postgres(remote) = &mut self.0 else {
            return Ok(self);
        };
        remote.is_in_transaction = true;
        // So that a node that freezes does not keep its locks from the others.
        let idle_ms = remote.patience.as_millis() * 2;
        let begin =
            format!("BEGIN {mode}; SET LOCAL idle_in_transaction_session_timeout = {idle_ms}");
        let beginning = sqlx::raw_sql(sqlx::AssertSqlSafe(begin)).execute(&mut *remote.connection);
        within(remote.patience, beginning).await?;
        Ok(self)
    }
}

enum Either<'a> {
    Sqlite(&'a mut SqliteConnection),
    Postgres(&'a mut Remote),
}

impl Link {
    fn either(&mut self) -> Either<'_> {
        match self {
            Self::Sqlite(connection) => Either::Sqlite(connection),
            Self::SqliteReader(connection) => Either::Sqlite(connection),
            Self::SqliteTransaction(connection) => Either::Sqlite(connection),
            Self::Postgres(remote) => Either::Postgres(remote),
        }
    }
}

pub async fn within<T>(
    patience: Duration,
    work: impl Future<Output = sqlx::Result<T>>,
) -> sqlx::Result<T> {
    let silence = |_| io::Error::new(io::ErrorKind::TimedOut, "no answer in time");
    tokio::time::timeout(patience, work)
        .await
        .map_err(silence)?
}
