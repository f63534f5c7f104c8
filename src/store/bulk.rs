//! Inserts many rows with few statements, since each is a trip to the connection's own thread.

use sqlx::query_builder::Separated;
use sqlx::{QueryBuilder, Sqlite, SqliteConnection};

const ROWS_PER_INSERT: usize = 100;

/// Runs `INSERT INTO {into} VALUES … ON CONFLICT {on_conflict}`. No two rows may conflict with
/// each other, which PostgreSQL refuses.
pub async fn insert<T: Sync>(
    connection: &mut SqliteConnection,
    into: &str,
    on_conflict: &str,
    rows: &[T],
    bind: impl Fn(Separated<'_, Sqlite, &'static str>, &T),
) -> sqlx::Result<()> {
    for chunk in rows.chunks(ROWS_PER_INSERT) {
        let mut query = QueryBuilder::new(format!("INSERT INTO {into} "));
        query.push_values(chunk, &bind);
        let query = query.push(" ON CONFLICT ").push(on_conflict).build();
        // Only the full size comes again often enough to be worth keeping prepared.
        (query.persistent(chunk.len() == ROWS_PER_INSERT))
            .execute(&mut *connection)
            .await?;
    }
    Ok(())
}
