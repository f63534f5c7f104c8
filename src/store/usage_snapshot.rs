//! Reads back what the meters and the books start from.

use std::collections::HashMap;

use uuid::Uuid;

use super::Store;
use super::connection::Connection;
use super::rollup_level::RollupLevel;
use super::sql::{Row, Sql, sql};
use crate::limits::{CreditBalance, Level, Period, StoredSpend};
use crate::types::ModelNames;
use crate::types::Money;
use crate::types::UnixMicros;

/// The store as it is at one moment.
pub struct UsageSnapshot(Connection);

impl Store {
    pub async fn usage_snapshot(&self) -> sqlx::Result<UsageSnapshot> {
        self.pool.snapshot().await.map(UsageSnapshot)
    }

    pub async fn last_uses_since(
        &self,
        since: UnixMicros,
    ) -> sqlx::Result<HashMap<Uuid, UnixMicros>> {
        let sql = sql!(
            "SELECT id, used_at FROM last_uses WHERE used_at >= ?",
            since
        );
        let read = |row: &Row| Ok((row.uuid(0)?, row.moment(1)?));
        Ok(HashMap::from_iter(
            self.pool.connection().await?.all(sql, read).await?,
        ))
    }
}

impl UsageSnapshot {
    /// Visits the all-time spend, and that of the periods which are under way, of everyone or of
    /// `only` these. The days between one period's start and the next count as the first of them.
    pub async fn each_spend(
        &mut self,
        only: Option<&[(Level, Uuid)]>,
        now: UnixMicros,
        mut visit: impl FnMut(&StoredSpend<'_>),
    ) -> sqlx::Result<()> {
        let mut starts = [Period::Month, Period::Week, Period::Day].map(|it| it.start(now));
        starts.sort();
        let [first, second, today] = starts;
        let ranges = [
            (RollupLevel::Total, UnixMicros(0), UnixMicros(1)),
            (RollupLevel::Day, first, second),
            (RollupLevel::Day, second, today),
            (RollupLevel::Day, today, UnixMicros(i64::MAX)),
        ];
        for (grain, from, to) in ranges.into_iter().filter(|(_, from, to)| from < to) {
            // Whole dollars are summed apart, so that no sum can overflow.
            let text = "SELECT CAST(SUM(cost / 1000000000) AS BIGINT), key_id, MAX(organization_id),
                               provider || '/' || model, alias, end_user, CAST(SUM(cost % 1000000000) AS BIGINT)
                        FROM usage_totals WHERE cost > 0 AND grain = ? AND starts_at >= ? AND starts_at < ?";
            let mut sql = sql!(text, grain.name(), from, to);
            only.inspect(|holders| push_holders(&mut sql, holders));
            sql.push(" GROUP BY key_id, provider, model, alias, end_user");
            let read = |row: &Row| {
                visit(&StoredSpend {
                    day: Some(from).filter(|_| grain == RollupLevel::Day),
                    key: row.uuid(1)?,
                    organization: row.uuid(2)?,
                    names: ModelNames {
                        qualified: row.get(3)?,
                        aliases: Some(row.get(4)?).filter(|alias: &&str| !alias.is_empty()),
                    },
                    user: row.get(5)?,
                    cost: Money::from_nanos(
                        row.count(0)?
                            .saturating_mul(1_000_000_000)
                            .saturating_add(row.count(6)?),
                    ),
                });
                Ok::<_, sqlx::Error>(())
            };
            self.0.each(sql, read).await?;
        }
        Ok(())
    }

    /// Of every key, or of `only` these.
    pub async fn balances(
        &mut self,
        only: Option<&[Uuid]>,
    ) -> sqlx::Result<HashMap<Uuid, CreditBalance>> {
        let mut sql = sql!("SELECT id, set_at, remaining, as_of FROM credits");
        if let Some(ids) = only {
            sql.push(" WHERE id IN ")
                .bind_all(ids.iter().copied())
                .is_repeated = false;
        }
        let read = |row: &Row| {
            let (set_at, remaining, as_of) = (row.moment(1)?, row.count(2)?, row.moment(3)?);
            Ok((
                row.uuid(0)?,
                CreditBalance {
                    set_at,
                    remaining,
                    as_of,
                },
            ))
        };
        self.0.all(sql, read).await.map(HashMap::from_iter)
    }

    /// The last batch of each writer that is in it.
    pub async fn batches(&mut self) -> sqlx::Result<HashMap<Uuid, u64>> {
        let sql = sql!("SELECT id, batch FROM usage_writers");
        self.0
            .all(sql, |row| Ok((row.uuid(0)?, row.count(1)?)))
            .await
            .map(HashMap::from_iter)
    }

    /// The tags that each key has been verified with.
    pub async fn tags(&mut self) -> sqlx::Result<Vec<(Uuid, String)>> {
        let sql = sql!("SELECT DISTINCT key_id, tag FROM verifications WHERE tag <> ''");
        self.0.all(sql, |row| Ok((row.uuid(0)?, row.get(1)?))).await
    }

    /// By their ids, with the ends of their periods.
    pub async fn sent_alerts(&mut self) -> sqlx::Result<HashMap<String, Option<UnixMicros>>> {
        let read = |row: &Row| Ok((row.get(0)?, row.get::<Option<i64>>(1)?.map(UnixMicros)));
        self.0
            .all(sql!("SELECT id, period_end FROM alerts_sent"), read)
            .await
            .map(HashMap::from_iter)
    }

    pub async fn close(self) -> sqlx::Result<()> {
        self.0.commit().await
    }
}

/// A list that is empty is left out, so that an index can serve the other.
fn push_holders(sql: &mut Sql<'_>, holders: &[(Level, Uuid)]) {
    sql.is_repeated = false;
    let mut joint = " AND (";
    for (kind, column) in [
        (Level::Key, "key_id"),
        (Level::Organization, "organization_id"),
    ] {
        let ids = Vec::from_iter(
            holders
                .iter()
                .filter(|(it, _)| *it == kind)
                .map(|(_, id)| *id),
        );
        if !ids.is_empty() {
            sql.push(std::mem::replace(&mut joint, " OR "))
                .push(column)
                .push(" IN ")
                .bind_all(ids);
        }
    }
    sql.push(if holders.is_empty() {
        " AND FALSE"
    } else {
        ")"
    });
}
