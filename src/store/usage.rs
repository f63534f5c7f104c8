//! Writes what requests have left behind, and reads back what the meters start from.

use std::collections::HashMap;
use std::sync::LazyLock;

use futures_util::TryStreamExt;
use sqlx::{AssertSqlSafe, QueryBuilder, Row, SqliteConnection};
use uuid::Uuid;

use super::{Store, request_log};
use crate::limits::{Balance, Holder, PastSpend};
use crate::model_pattern::ModelNames;
use crate::moment::Moment;
use crate::money::Money;
use crate::usage::{Batch, Group, LATENCY_BOUNDS_MS, Totals, Verification};

/// In the order of [`Totals::to_numbers`].
pub(super) static NUMBER_COLUMNS: LazyLock<Vec<String>> = LazyLock::new(|| {
    let counts = "requests errors estimated unpriced input_tokens cached_tokens output_tokens cost";
    let latencies = LATENCY_BOUNDS_MS.map(|bound| format!("latency_{bound}"));
    counts
        .split(' ')
        .map(str::to_owned)
        .chain(latencies)
        .collect()
});

static ADD_TOTALS: LazyLock<String> = LazyLock::new(|| {
    let most = Money::MAX.nanos();
    let sum = |column: &String| {
        let sum = format!("usage_totals.{column} + excluded.{column}");
        format!("{column} = CASE WHEN {sum} < {most} THEN {sum} ELSE {most} END")
    };
    let values: Vec<_> = (1..=9 + Totals::NUMBERS).map(|n| format!("${n}")).collect();
    format!(
        "INSERT INTO usage_totals (grain, starts_at, key_id, provider, model, alias, end_user,
                                   organization_id, key_name, {}) VALUES ({})
         ON CONFLICT (grain, starts_at, key_id, provider, model, alias, end_user)
         DO UPDATE SET key_name = excluded.key_name, {}",
        NUMBER_COLUMNS.join(", "),
        values.join(", "),
        NUMBER_COLUMNS
            .iter()
            .map(sum)
            .collect::<Vec<_>>()
            .join(", "),
    )
});

pub struct Activity<'a> {
    pub batch: &'a Batch,
    pub last_uses: &'a [(Uuid, Moment)],
    pub balances: &'a [(Uuid, Balance)],
    pub alerts: &'a [(String, Option<Moment>)],
}

impl Store {
    /// All of it or none, so that it can be tried again.
    pub async fn save_activity(&self, activity: Activity<'_>) -> sqlx::Result<()> {
        let mut transaction = self.pool.begin().await?;
        for (group, totals) in &activity.batch.totals {
            add_totals(&mut transaction, group, totals).await?;
        }
        for (counted, calls) in &activity.batch.verifications {
            add_verifications(&mut transaction, counted, *calls).await?;
        }
        for (id, at) in activity.last_uses {
            sqlx::query(
                "INSERT INTO last_uses (id, used_at) VALUES ($1, $2)
                 ON CONFLICT (id) DO UPDATE SET used_at = excluded.used_at",
            )
            .bind(id.to_string())
            .bind(at.0)
            .execute(&mut *transaction)
            .await?;
        }
        for (id, balance) in activity.balances {
            sqlx::query(
                "INSERT INTO credits (id, set_at, remaining, as_of) VALUES ($1, $2, $3, $4)
                 ON CONFLICT (id) DO UPDATE
                 SET set_at = excluded.set_at, remaining = excluded.remaining, as_of = excluded.as_of",
            )
            .bind(id.to_string())
            .bind(balance.set_at.0)
            .bind(balance.remaining as i64)
            .bind(balance.as_of.0)
            .execute(&mut *transaction)
            .await?;
        }
        for (id, period_end) in activity.alerts {
            sqlx::query(
                "INSERT INTO alerts_sent (id, period_end) VALUES ($1, $2) ON CONFLICT DO NOTHING",
            )
            .bind(id)
            .bind(period_end.map(|end| end.0))
            .execute(&mut *transaction)
            .await?;
        }
        request_log::append(&mut transaction, &activity.batch.rows).await?;
        transaction.commit().await
    }

    /// Visits the all-time spend, and that of each day from `since`, of everyone or of one holder.
    pub async fn each_past_spend(
        &self,
        only: Option<(Holder, Uuid)>,
        since: Moment,
        mut visit: impl FnMut(&PastSpend<'_>),
    ) -> sqlx::Result<()> {
        for (grain, since) in [("total", Moment(0)), ("day", since)] {
            let mut query = QueryBuilder::new(
                "SELECT starts_at, key_id, organization_id, provider || '/' || model, alias, end_user, cost
                 FROM usage_totals WHERE cost > 0 AND grain = ",
            );
            query
                .push_bind(grain)
                .push(" AND starts_at >= ")
                .push_bind(since.0);
            if let Some((holder, id)) = only {
                let column = if holder == Holder::Key {
                    "key_id"
                } else {
                    "organization_id"
                };
                query
                    .push(format_args!(" AND {column} = "))
                    .push_bind(id.to_string());
            }
            let mut rows = query.build().fetch(&self.pool);
            while let Some(row) = rows.try_next().await? {
                visit(&PastSpend {
                    day: Some(Moment(row.try_get(0)?)).filter(|_| grain == "day"),
                    key: uuid(row.try_get(1)?)?,
                    organization: uuid(row.try_get(2)?)?,
                    names: ModelNames {
                        qualified: row.try_get(3)?,
                        alias: Some(row.try_get(4)?).filter(|alias: &&str| !alias.is_empty()),
                    },
                    user: row.try_get(5)?,
                    cost: Money::from_nanos(row.try_get::<i64, _>(6)?),
                });
            }
        }
        Ok(())
    }

    pub async fn load_last_uses(&self) -> sqlx::Result<HashMap<Uuid, Moment>> {
        let rows = sqlx::query_as::<_, (String, i64)>("SELECT id, used_at FROM last_uses");
        let rows = rows.fetch_all(&self.pool).await?.into_iter();
        rows.map(|(id, at)| Ok((uuid(&id)?, Moment(at)))).collect()
    }

    pub async fn load_balances(&self) -> sqlx::Result<Vec<(Uuid, Balance)>> {
        let balance = |(id, set_at, remaining, as_of): (String, i64, i64, i64)| {
            let balance = Balance {
                set_at: Moment(set_at),
                remaining: remaining.max(0) as u64,
                as_of: Moment(as_of),
            };
            Ok((uuid(&id)?, balance))
        };
        let rows = sqlx::query_as("SELECT id, set_at, remaining, as_of FROM credits");
        rows.fetch_all(&self.pool)
            .await?
            .into_iter()
            .map(balance)
            .collect()
    }

    /// The tags that each key has been verified with.
    pub async fn load_tags(&self) -> sqlx::Result<Vec<(Uuid, String)>> {
        let sql = "SELECT DISTINCT key_id, tag FROM verifications WHERE tag <> ''";
        let rows = sqlx::query_as::<_, (String, String)>(sql).fetch_all(&self.pool);
        (rows.await?.into_iter())
            .map(|(key, tag)| Ok((uuid(&key)?, tag)))
            .collect()
    }

    /// By their ids, with the ends of their periods.
    pub async fn load_sent_alerts(&self) -> sqlx::Result<HashMap<String, Option<Moment>>> {
        let rows =
            sqlx::query_as::<_, (String, Option<i64>)>("SELECT id, period_end FROM alerts_sent");
        let rows = rows.fetch_all(&self.pool).await?.into_iter();
        Ok(rows.map(|(id, end)| (id, end.map(Moment))).collect())
    }

    pub async fn forget_alerts_before(&self, moment: Moment) -> sqlx::Result<()> {
        let query = sqlx::query("DELETE FROM alerts_sent WHERE period_end < $1").bind(moment.0);
        query.execute(&self.pool).await.map(drop)
    }
}

async fn add_totals(
    connection: &mut SqliteConnection,
    group: &Group,
    totals: &Totals,
) -> sqlx::Result<()> {
    let day = group.hour.floor(Moment::DAY);
    for (grain, start) in [("hour", group.hour), ("day", day), ("total", Moment(0))] {
        let mut query = sqlx::query(AssertSqlSafe(ADD_TOTALS.as_str()))
            .bind(grain)
            .bind(start.0)
            .bind(group.key.to_string())
            .bind(&*group.provider)
            .bind(&*group.model)
            .bind(group.alias.as_deref().unwrap_or_default())
            .bind(group.user.as_deref().unwrap_or_default())
            .bind(group.organization.to_string())
            .bind(&*group.key_name);
        for number in totals.to_numbers() {
            query = query.bind(number.min(Money::MAX.nanos()) as i64);
        }
        query.execute(&mut *connection).await?;
    }
    Ok(())
}

async fn add_verifications(
    connection: &mut SqliteConnection,
    counted: &Verification,
    calls: u64,
) -> sqlx::Result<()> {
    let key = counted.key.as_ref();
    let (id, name, organization) = key
        .map(|(id, name, organization)| (id.to_string(), &**name, organization.to_string()))
        .unwrap_or_default();
    sqlx::query(
        "INSERT INTO verifications (starts_at, key_id, code, tag, organization_id, key_name, calls)
         VALUES ($1, $2, $3, $4, $5, $6, $7)
         ON CONFLICT (starts_at, key_id, code, tag)
         DO UPDATE SET key_name = excluded.key_name, calls = verifications.calls + excluded.calls",
    )
    .bind(counted.day.0)
    .bind(id)
    .bind(counted.code)
    .bind(counted.tag.as_deref().unwrap_or_default())
    .bind(organization)
    .bind(name)
    .bind(calls as i64)
    .execute(connection)
    .await
    .map(drop)
}

fn uuid(text: &str) -> sqlx::Result<Uuid> {
    Uuid::parse_str(text).map_err(|error| sqlx::Error::Decode(error.into()))
}
