//! Writes what requests have left behind.

use std::collections::{BTreeMap, HashMap};
use std::sync::LazyLock;

use uuid::Uuid;

use super::connection::Connection;
use super::rollup_level::RollupLevel;
use super::sql::{Datum, sql};
use super::{Store, bulk, request_log};
use crate::limits::CreditBalance;
use crate::types::Money;
use crate::types::UnixMicros;
use crate::usage::{LATENCY_BOUNDS_MS, RollupKey, Totals, UsageBatch, Verification};

const ALERTS: &str = "alerts_sent (id, period_end)";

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

/// One run of one node numbers its batches in order.
#[derive(Clone, Copy)]
pub struct BatchId {
    pub writer: Uuid,
    pub number: u64,
}

/// The lists are in the order of their ids, so that two nodes never wait for each other's rows.
pub struct UsageWrite {
    pub id: BatchId,
    pub batch: UsageBatch,
    pub last_uses: Vec<(Uuid, UnixMicros)>,
    pub balances: Vec<(Uuid, CreditBalance)>,
    pub alerts: Vec<(String, Option<UnixMicros>)>,
}

impl Store {
    /// All of it or none, and only once: after a commit whose answer was lost, it can be tried again.
    pub async fn save_activity(&self, activity: &UsageWrite) -> sqlx::Result<()> {
        let mut transaction = self.pool.transaction().await?;
        let numbering = sql!(
            "INSERT INTO usage_writers (id, batch, written_at) VALUES (?, ?, ?)
             ON CONFLICT (id) DO UPDATE SET batch = excluded.batch, written_at = excluded.written_at
             WHERE usage_writers.batch < excluded.batch",
            activity.id.writer,
            activity.id.number,
            UnixMicros::now(),
        );
        if transaction.execute(numbering).await? > 0 {
            // The rows that no other node wants come first, so that the rest are locked briefly.
            request_log::append(&mut transaction, &activity.batch.rows).await?;
            add_totals(&mut transaction, &activity.batch.totals).await?;
            add_verifications(&mut transaction, &activity.batch.verifications).await?;
            set_last_uses(&mut transaction, &activity.last_uses).await?;
            set_balances(&mut transaction, &activity.balances).await?;
            let alerts = &activity.alerts;
            bulk::insert(
                &mut transaction,
                ALERTS,
                "DO NOTHING",
                alerts,
                |(id, end)| [id.as_str().into(), (*end).into()],
            )
            .await?;
        }
        transaction.commit().await
    }

    /// Whether this node is the first to ask, and so the one to post it.
    pub async fn claim_alert(
        &self,
        id: &str,
        period_end: Option<UnixMicros>,
    ) -> sqlx::Result<bool> {
        let text = format!("INSERT INTO {ALERTS} VALUES (?, ?) ON CONFLICT DO NOTHING");
        Ok(self.pool.execute(sql!(text, id, period_end)).await? > 0)
    }

    /// The alerts of periods that have ended, and the writers of long ago.
    pub async fn forget_what_is_past(&self, now: UnixMicros) -> sqlx::Result<()> {
        self.pool
            .execute(sql!("DELETE FROM alerts_sent WHERE period_end < ?", now))
            .await?;
        let long_ago = UnixMicros(now.0 - 90 * UnixMicros::DAY);
        self.pool
            .execute(sql!(
                "DELETE FROM usage_writers WHERE written_at < ?",
                long_ago
            ))
            .await
            .map(drop)
    }
}

async fn add_totals(
    connection: &mut Connection,
    totals: &HashMap<RollupKey, Totals>,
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

    for grain in RollupLevel::ALL {
        // In the table's own order, so that each of its pages is visited once.
        let mut rows = BTreeMap::new();
        for (group, totals) in totals {
            let row = rows.entry(grain.row_of(group));
            row.or_insert((group, Totals::default())).1.add(totals);
        }
        let rows: Vec<_> = rows.iter().collect();
        bulk::insert(
            connection,
            &into,
            &merge,
            &rows,
            |((start, key, names), (group, totals))| {
                let key_name = if grain.is_by_key() {
                    &*group.key_name
                } else {
                    ""
                };
                ([grain.name().into(), (*start).into(), (*key).into()].into_iter())
                    .chain(names.map(Datum::from))
                    .chain([group.organization.into(), key_name.into()])
                    .chain(totals.to_numbers().map(|number| number.min(most).into()))
            },
        )
        .await?;
    }
    Ok(())
}

async fn add_verifications(
    connection: &mut Connection,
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
    bulk::insert(connection, into, merge, &rows, |(counted, calls)| {
        let (id, name, organization) = (counted.key.as_ref())
            .map(|(id, name, organization)| (id.to_string(), &**name, organization.to_string()))
            .unwrap_or_default();
        [
            counted.day.into(),
            id.into(),
            counted.code.into(),
            counted.tag.as_deref().unwrap_or_default().into(),
            organization.into(),
            name.into(),
            (*calls).into(),
        ]
    })
    .await
}

async fn set_last_uses(
    connection: &mut Connection,
    rows: &[(Uuid, UnixMicros)],
) -> sqlx::Result<()> {
    let into = "last_uses (id, used_at)";
    let merge =
        "(id) DO UPDATE SET used_at = excluded.used_at WHERE excluded.used_at > last_uses.used_at";
    bulk::insert(connection, into, merge, rows, |&(id, at)| {
        [id.into(), at.into()]
    })
    .await
}

async fn set_balances(
    connection: &mut Connection,
    rows: &[(Uuid, CreditBalance)],
) -> sqlx::Result<()> {
    let into = "credits (id, set_at, remaining, as_of)";
    let merge = "(id) DO UPDATE
        SET set_at = excluded.set_at, remaining = excluded.remaining, as_of = excluded.as_of
        WHERE (excluded.set_at, excluded.as_of) >= (credits.set_at, credits.as_of)";
    bulk::insert(connection, into, merge, rows, |&(id, it)| {
        [
            id.into(),
            it.set_at.into(),
            it.remaining.into(),
            it.as_of.into(),
        ]
    })
    .await
}
