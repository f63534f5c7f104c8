//! Inserts many rows with few statements, since each is a trip to a thread or a server.

use super::connection::Connection;
use super::sql::{Datum, sql};

/// Runs `INSERT INTO {into} VALUES … ON CONFLICT {on_conflict}`. No two rows may conflict with
/// each other, which PostgreSQL refuses.
pub async fn insert<'a, T: Sync, Values: IntoIterator<Item = Datum<'a>>>(
    connection: &mut Connection,
    into: &str,
    on_conflict: &str,
    rows: &'a [T],
    values: impl Fn(&'a T) -> Values,
) -> sqlx::Result<()> {
    let rows_per_insert = if connection.is_remote() { 500 } else { 100 };
    for chunk in rows.chunks(rows_per_insert) {
        let mut sql = sql!(format!("INSERT INTO {into} VALUES "));
        for (index, row) in chunk.iter().enumerate() {
            sql.push(if index == 0 { "" } else { "," })
                .bind_all(values(row));
        }
        sql.push(" ON CONFLICT ").push(on_conflict);
        sql.is_repeated = chunk.len() == rows_per_insert;
        connection.execute(sql).await?;
    }
    Ok(())
}
