//! A change to the records, and how one node learns of another's.
//!
//! On PostgreSQL one change is made at a time in the whole cluster, and each is given a higher number
//! than the last. So a node that has applied those up to some number has missed none.

use std::time::Duration;

use sqlx::postgres::PgListener;
use tokio::sync::Notify;
use uuid::Uuid;

use super::connection::{Connection, Pool};
use super::sql::{Row, sql};
use super::{Store, inspection};
use crate::types::UnixMicros;

const CHANNEL: &str = "llm_gateway_changes";
/// Any number will do that no other user of the database locks.
const LOCK: u64 = 0x6c6c_6d2d_6777;

/// Nothing of it counts until it is committed.
pub struct Transaction<'a> {
    pub(super) store: &'a Store,
    /// SQLite's begins with the first write, so that usage can be written until then.
    transaction: Option<Connection>,
    sequence: UnixMicros,
}

pub struct ChangeLogEntry {
    pub table: String,
    pub id: Uuid,
    pub sequence: UnixMicros,
}

impl Store {
    /// Waits for this node's turn.
    pub async fn begin_change(&self) -> sqlx::Result<Transaction<'_>> {
        let mut change = Transaction {
            store: self,
            transaction: None,
            sequence: UnixMicros(0),
        };
        if self.is_shared() {
            let transaction = change.transaction().await?;
            take_turn(transaction).await?;
            if inspection::setting(transaction, "master_key_id").await? != self.master_key.id() {
                let advice =
                    "its master key has been changed, so restart this node with the new one";
                return Err(sqlx::Error::Configuration(advice.into()));
            }
            // By the clock too, so that no number comes twice after the server is restored from a backup.
            change.sequence = UnixMicros::now().max(UnixMicros(latest(transaction).await?.0 + 1));
        }
        Ok(change)
    }

    pub async fn latest_change(&self) -> sqlx::Result<UnixMicros> {
        match self.is_shared() {
            true => latest(&mut self.pool.connection().await?).await,
            false => Ok(UnixMicros(0)),
        }
    }

    /// In order.
    pub async fn changes_after(&self, sequence: UnixMicros) -> sqlx::Result<Vec<ChangeLogEntry>> {
        let read = |row: &Row| {
            Ok(ChangeLogEntry {
                table: row.get(0)?,
                id: row.uuid(1)?,
                sequence: row.moment(2)?,
            })
        };
        let text =
            "SELECT record_table, id, sequence FROM changes WHERE sequence > ? ORDER BY sequence";
        self.pool
            .connection()
            .await?
            .all(sql!(text, sequence), read)
            .await
    }

    /// Rings `bell` for each change that the server tells of. It may miss some.
    pub async fn keep_listening(&self, bell: &Notify) {
        let Pool::Postgres(pool, _) = &self.pool else {
            return;
        };
        loop {
            if let Ok(mut listener) = PgListener::connect_with(pool).await
                && listener.listen(CHANNEL).await.is_ok()
            {
                while listener.recv().await.is_ok() {
                    bell.notify_one();
                }
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }
}

impl Transaction<'_> {
    pub(super) async fn transaction(&mut self) -> sqlx::Result<&mut Connection> {
        Ok(match &mut self.transaction {
            Some(transaction) => transaction,
            none => none.insert(self.store.pool.transaction().await?),
        })
    }

    pub(super) async fn announce(&mut self, table: &str, id: Uuid) -> sqlx::Result<()> {
        if !self.store.is_shared() {
            return Ok(());
        }
        let text = "INSERT INTO changes (id, record_table, sequence) VALUES (?, ?, ?)
                    ON CONFLICT (id) DO UPDATE SET sequence = excluded.sequence";
        let note = sql!(text, id, table, self.sequence);
        let transaction = self.transaction().await?;
        transaction.execute(note).await?;
        transaction
            .execute(sql!(format!("NOTIFY {CHANNEL}")))
            .await
            .map(drop)
    }

    /// Gives its number.
    pub async fn commit(self) -> sqlx::Result<UnixMicros> {
        if let Some(transaction) = self.transaction {
            transaction.commit().await?;
        }
        Ok(self.sequence)
    }
}

/// It lasts until the transaction ends.
pub async fn take_turn(transaction: &mut Connection) -> sqlx::Result<()> {
    transaction
        .execute(sql!("SELECT pg_advisory_xact_lock(?)", LOCK))
        .await
        .map(drop)
}

async fn latest(connection: &mut Connection) -> sqlx::Result<UnixMicros> {
    connection
        .one(
            sql!("SELECT COALESCE(MAX(sequence), 0) FROM changes"),
            |row| row.moment(0),
        )
        .await
}
