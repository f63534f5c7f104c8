//! Copies a SQLite store into an empty PostgreSQL database, all of it or none.

use std::hash::{DefaultHasher, Hash, Hasher};

use anyhow::{Context, ensure};

use super::connection::Connection;
use super::maintenance::existing;
use super::sql::{Datum, Row, sql, without_nul};
use super::{PostgresUrl, StoreSettings, bulk, changes, postgres, sqlite};

/// Each comes after those that it refers to. The rest say nothing of the old store to a new one.
const TABLES: [&str; 15] = [
    "organizations",
    "admin_tokens",
    "credentials",
    "secrets",
    "model_configurations",
    "identities",
    "virtual_keys",
    "credits",
    "last_uses",
    "audit_log",
    "usage_totals",
    "verifications",
    "alerts_sent",
    "request_log",
    "usage_writers",
];
const ROWS_AT_A_TIME: u64 = 10_000;

struct Table {
    name: &'static str,
    /// Each with its type.
    columns: Vec<(String, String)>,
}

/// Of a table's rows, in any order.
#[derive(Default, PartialEq)]
struct Checksum {
    rows: u64,
    sum: u64,
}

/// `progress` is told a table's name, its rows so far, and its rows in all. Gives the rows of all tables.
pub async fn copy(
    settings: &StoreSettings,
    url: &PostgresUrl,
    mut progress: impl FnMut(&str, u64, u64),
) -> anyhow::Result<u64> {
    existing(settings)?;
    let (store, target) = (
        sqlite::open(settings).await?,
        postgres::connect_alone(url, settings).await?,
    );
    let (mut from, mut to) = (
        store.pool.connection().await?,
        target.transaction().await?.patient(),
    );
    changes::take_turn(&mut to).await?;
    clear(&mut to, url).await?;
    postgres::put_settings(&mut to, &store.master_key).await?;

    let mut copied = Vec::new();
    for name in TABLES {
        let describe = sql!("SELECT name, type FROM pragma_table_info(?)", name);
        let columns = from
            .all(describe, |row| Ok((row.get(0)?, row.get(1)?)))
            .await?;
        let table = Table { name, columns };
        let copying = table.copy(&mut from, &mut to, &mut progress).await;
        copied.push((
            copying.with_context(|| format!("can't copy {name}. Nothing was changed"))?,
            table,
        ));
    }
    for (expected, table) in &copied {
        let is_whole = table.checksum(&mut to).await? == *expected;
        ensure!(
            is_whole,
            "the copy of {} differs from its source. Nothing was changed.",
            table.name
        );
    }
    to.execute(sql!(format!("ANALYZE {}", TABLES.join(", "))))
        .await?;
    to.commit().await?;
    drop(from);
    store.close().await;
    target.close().await;
    Ok(copied.iter().map(|(checksum, _)| checksum.rows).sum())
}

/// A gateway that was only started on it has left its settings and the default organization.
async fn clear(target: &mut Connection, url: &PostgresUrl) -> anyhow::Result<()> {
    for name in TABLES {
        let rows = target
            .one(sql!(format!("SELECT COUNT(*) FROM {name}")), |row| {
                row.count(0)
            })
            .await?;
        ensure!(
            rows <= u64::from(name == "organizations"),
            "{url} holds data already, in {name}. Nothing was changed. Copy into an empty database."
        );
    }
    for name in ["organizations", "settings", "changes"] {
        target.execute(sql!(format!("DELETE FROM {name}"))).await?;
    }
    Ok(())
}

impl Table {
    async fn copy(
        &self,
        from: &mut Connection,
        to: &mut Connection,
        progress: &mut impl FnMut(&str, u64, u64),
    ) -> sqlx::Result<Checksum> {
        let (name, names) = (self.name, self.names());
        let total = from
            .one(sql!(format!("SELECT COUNT(*) FROM {name}")), |row| {
                row.count(0)
            })
            .await?;
        let (mut checksum, mut last) = (Checksum::default(), 0);
        while checksum.rows < total {
            let text =
                format!("SELECT {names}, rowid FROM {name} WHERE rowid > ? ORDER BY rowid LIMIT ?");
            let read = |row: &Row| Ok((self.read(row)?, row.count(self.columns.len())?));
            let rows = from.all(sql!(text, last, ROWS_AT_A_TIME), read).await?;
            last = rows.last().ok_or(sqlx::Error::RowNotFound)?.1;
            rows.iter().for_each(|(values, _)| checksum.add(values));
            bulk::insert(
                to,
                &format!("{name} ({names})"),
                "DO NOTHING",
                &rows,
                |(values, _)| values.clone(),
            )
            .await?;
            progress(name, checksum.rows, total);
        }
        Ok(checksum)
    }

    async fn checksum(&self, connection: &mut Connection) -> sqlx::Result<Checksum> {
        let (mut checksum, all) = (
            Checksum::default(),
            format!("SELECT {} FROM {}", self.names(), self.name),
        );
        connection
            .each(sql!(all), |row| {
                self.read(row).map(|values| checksum.add(&values))
            })
            .await?;
        Ok(checksum)
    }

    fn names(&self) -> String {
        Vec::from_iter(self.columns.iter().map(|(name, _)| name.as_str())).join(", ")
    }

    fn read(&self, row: &Row) -> sqlx::Result<Vec<Datum<'static>>> {
        let datum = |(index, (_, kind)): (usize, &(String, String))| {
            Ok(match kind.as_str() {
                "BIGINT" => Datum::Integer(row.get(index)?),
                "BOOLEAN" => Datum::Flag(row.get(index)?),
                _ => Datum::Text(
                    row.get::<Option<String>>(index)?
                        .map(|it| without_nul(it).into()),
                ),
            })
        };
        self.columns.iter().enumerate().map(datum).collect()
    }
}

impl Checksum {
    fn add(&mut self, values: &[Datum<'_>]) {
        let mut hasher = DefaultHasher::new();
        values.hash(&mut hasher);
        (self.rows, self.sum) = (self.rows + 1, self.sum.wrapping_add(hasher.finish()));
    }
}

#[cfg(test)]
mod tests {
    use super::super::MIGRATIONS;
    use super::*;

    #[test]
    fn every_table_is_copied_or_made_anew() {
        let declared = MIGRATIONS
            .iter()
            .flat_map(|(_, sql)| sql.split("CREATE TABLE ").skip(1));
        let mut left = Vec::from_iter(declared.map(|rest| rest.split(' ').next().unwrap()));
        left.retain(|name| !TABLES.contains(name));
        assert_eq!(left, ["settings", "changes"]);
    }
}
