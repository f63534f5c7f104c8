//! Writes what requests have left behind.

use std::collections::{BTreeMap, HashMap};
use std::sync::LazyLock;

use sqlx::SqliteConnection;
use uuid::Uuid;

use super::grain::Grain;
use super::{Store, bulk, request_log};
use crate::limits::Balance;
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
        add_totals(&mut transaction, &activity.batch.totals).await?;
        add_verifications(&mut transaction, &activity.batch.verifications).await?;
        set_last_uses(&mut transaction, activity.last_uses).await?;
        set_balances(&mut transaction, activity.balances).await?;
        add_alerts(&mut transaction, activity.alerts).await?;
        request_log::append(&mut transaction, &activity.batch.rows).await?;
        transaction.commit().await
    }

    pub async fn forget_alerts_before(&self, moment: Moment) -> sqlx::Result<()> {
        let query = sqlx::query("DELETE FROM alerts_sent WHERE period_end < $1").bind(moment.0);
        query.execute(&self.pool).await.map(drop)
    }
}

async fn add_totals(
    connection: &mut SqliteConnection,
    totals: &HashMap<Group, Totals>,
) -> sqlx::Result<()> {
    const PRIMARY_KEY: &str = "grain, starts_at, key_id, provider, model, alias, end_user";
    let most = Money::MAX.nanos();
    let add = |column: &String| {
        let sum = format!("usage_totals.{column} + excluded.{column}");
        format!(", {column} = CASE WHEN {sum} < {most} THEN {sum} ELSE {most} END")
    };
    let additions: String = NUMBER_COLUMNS.iter().map(add).collect();
    let numbers = NUMBER_COLUMNS.join(", ");
    let into = format!("usage_totals ({PRIMARY_KEY}, organization_id, key_name, {numbers})");
    let merge = format!("({PRIMARY_KEY}) DO UPDATE SET key_name = excluded.key_name{additions}");

    for grain in Grain::ALL {
        // In the table's own order, so that each of its pages is visited once.
        let mut rows = BTreeMap::new();
        for (group, totals) in totals {
            let row = rows.entry(grain.row_of(group));
            row.or_insert((group, Totals::default())).1.add(totals);
        }
        let rows: Vec<_> = rows.iter().collect();
        bulk::insert(connection, &into, &merge, &rows, |mut values, row| {
            let ((start, key, names), (group, totals)) = row;
            values
                .push_bind(grain.name())
                .push_bind(start.0)
                .push_bind(key.to_string());
            for name in names {
                values.push_bind(name);
            }
            values
                .push_bind(group.organization.to_string())
                .push_bind(if grain.is_by_key() {
                    &*group.key_name
                } else {
                    ""
                });
            for number in totals.to_numbers() {
                values.push_bind(number.min(most) as i64);
            }
        })
        .await?;
    }
    Ok(())
}

async fn add_verifications(
    connection: &mut SqliteConnection,
    counts: &HashMap<Verification, u64>,
) -> sqlx::Result<()> {
    // A key that was renamed has a count under each name.
    let mut rows = BTreeMap::new();
    for (counted, calls) in counts {
        let id = counted.key.as_ref().map(|(id, ..)| id);
        let row = rows.entry((counted.day, id, counted.code, &counted.tag));
        row.or_insert((counted, 0)).1 += calls;
    }
    let rows: Vec<_> = rows.into_values().collect();
    let into = "verifications (starts_at, key_id, code, tag, organization_id, key_name, calls)";
    let merge = "(starts_at, key_id, code, tag)
        DO UPDATE SET key_name = excluded.key_name, calls = verifications.calls + excluded.calls";
    bulk::insert(
        connection,
        into,
        merge,
        &rows,
        |mut values, (counted, calls)| {
            let (id, name, organization) = (counted.key.as_ref())
                .map(|(id, name, organization)| (id.to_string(), &**name, organization.to_string()))
                .unwrap_or_default();
            values
                .push_bind(counted.day.0)
                .push_bind(id)
                .push_bind(counted.code)
                .push_bind(counted.tag.as_deref().unwrap_or_default())
                .push_bind(organization)
                .push_bind(name)
                .push_bind(*calls as i64);
        },
    )
    .await
}

async fn set_last_uses(
    connection: &mut SqliteConnection,
    rows: &[(Uuid, Moment)],
) -> sqlx::Result<()> {
    let into = "last_uses (id, used_at)";
    let merge = "(id) DO UPDATE SET used_at = excluded.used_at";
    bulk::insert(connection, into, merge, rows, |mut values, (id, at)| {
        values.push_bind(id.to_string()).push_bind(at.0);
    })
    .await
}

async fn set_balances(
    connection: &mut SqliteConnection,
    rows: &[(Uuid, Balance)],
) -> sqlx::Result<()> {
    let into = "credits (id, set_at, remaining, as_of)";
    let merge = "(id) DO UPDATE
        SET set_at = excluded.set_at, remaining = excluded.remaining, as_of = excluded.as_of";
    bulk::insert(
        connection,
        into,
        merge,
        rows,
        |mut values, (id, balance)| {
            values
                .push_bind(id.to_string())
                .push_bind(balance.set_at.0)
                .push_bind(balance.remaining as i64)
                .push_bind(balance.as_of.0);
        },
    )
    .await
}

async fn add_alerts(
    connection: &mut SqliteConnection,
    rows: &[(String, Option<Moment>)],
) -> sqlx::Result<()> {
    let into = "alerts_sent (id, period_end)";
    bulk::insert(
        connection,
        into,
        "DO NOTHING",
        rows,
        |mut values, (id, end)| {
            values.push_bind(id).push_bind(end.map(|end| end.0));
        },
    )
    .await
}
