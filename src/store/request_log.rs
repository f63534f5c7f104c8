//! The request log: a row for each request, with none of its content.

use serde::Serialize;
use sqlx::sqlite::SqliteRow;
use sqlx::{QueryBuilder, Row, Sqlite, SqliteConnection};
use utoipa::ToSchema;

use super::{Selection, Store, bulk};
use crate::keys::VirtualKey;
use crate::moment::Moment;
use crate::money::Money;
use crate::telemetry::RequestId;
use crate::usage::Entry;

/// So that a delete never holds the store for long.
const ROWS_PER_DELETE: u64 = 20_000;

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct LoggedRequest {
    request_id: String,
    #[schema(format = DateTime)]
    created_at: String,
    key_id: Option<String>,
    /// The name that it had.
    key: Option<String>,
    organization_id: Option<String>,
    route: Option<String>,
    /// Null if the gateway refused the request.
    provider: Option<String>,
    model: Option<String>,
    user: Option<String>,
    /// 499 if the client hung up.
    status: i64,
    /// The code of the gateway's error.
    reason: Option<String>,
    streaming: bool,
    input_tokens: i64,
    cached_tokens: i64,
    output_tokens: i64,
    /// Null if the model has no known price.
    #[schema(value_type = Option<f64>)]
    cost_usd: Option<Money>,
    unpriced: bool,
    estimated: bool,
    duration_ms: f64,
}

pub struct RequestFilter<'a> {
    pub selection: Selection,
    pub request_id: Option<&'a str>,
    pub key_name: Option<&'a str>,
    pub model: Option<&'a str>,
    pub status: Option<u16>,
    pub only_failures: bool,
    pub is_descending: bool,
    /// Counting a million rows takes long.
    pub count_up_to: Option<u32>,
}

impl RequestFilter<'_> {
    fn select(&self, start: &str) -> QueryBuilder<Sqlite> {
        let mut query = QueryBuilder::new(format!("{start} FROM request_log WHERE TRUE"));
        self.selection.push_owners(&mut query);
        let [from, to] =
            [self.selection.from, self.selection.to].map(|at| at.map(RequestId::first_at));
        let conditions = [
            ("id >=", from.as_ref().map(RequestId::as_str)),
            ("id <", to.as_ref().map(RequestId::as_str)),
            ("id =", self.request_id),
            ("key_name =", self.key_name),
            ("model =", self.model),
        ];
        for (condition, value) in conditions {
            if let Some(value) = value {
                query
                    .push(format_args!(" AND {condition} "))
                    .push_bind(value);
            }
        }
        if let Some(status) = self.status {
            query.push(format_args!(" AND status = {status}"));
        }
        // In these very words, which are those of an index.
        if self.only_failures || self.status >= Some(400) {
            query.push(" AND status >= 400");
        }
        query
    }
}

impl Store {
    /// A page of rows, and how many there are in all.
    pub async fn requests(
        &self,
        filter: &RequestFilter<'_>,
        limit: usize,
        offset: usize,
    ) -> sqlx::Result<(Vec<LoggedRequest>, usize)> {
        let mut page = filter.select("SELECT *");
        let mut count = filter.select("SELECT COUNT(*) FROM (SELECT 1");
        let most = filter.count_up_to.map_or(i64::MAX, i64::from);
        count.push(format_args!(" LIMIT {most}) AS found"));
        let offset = i64::try_from(offset).unwrap_or(i64::MAX);
        let direction = if filter.is_descending { "DESC" } else { "ASC" };
        page.push(format_args!(
            " ORDER BY id {direction} LIMIT {limit} OFFSET {offset}"
        ));
        let reader = &mut self.courteous_reader().await?;
        let rows = page.build().try_map(read).fetch_all(&mut *reader).await?;
        let total: i64 = count.build_query_scalar().fetch_one(reader).await?;
        Ok((rows, total as usize))
    }

    /// Deletes some of the rows from before `moment`, and says whether that was the last of them.
    pub async fn prune_requests(&self, moment: Moment) -> sqlx::Result<bool> {
        let deleted = sqlx::query(
            "DELETE FROM request_log
             WHERE id IN (SELECT id FROM request_log WHERE id < $1 ORDER BY id LIMIT $2)",
        )
        .bind(RequestId::first_at(moment).as_str())
        .bind(ROWS_PER_DELETE as i64)
        .execute(&self.pool)
        .await?;
        Ok(deleted.rows_affected() < ROWS_PER_DELETE)
    }
}

pub(super) async fn append(connection: &mut SqliteConnection, rows: &[Entry]) -> sqlx::Result<()> {
    let into = "request_log (id, key_id, key_name, organization_id, route, provider, model,
        end_user, status, reason, is_streamed, is_estimated, input_tokens, cached_tokens,
        output_tokens, cost, duration_us)";
    bulk::insert(connection, into, "DO NOTHING", rows, |mut values, entry| {
        let key = entry.key.as_deref();
        values
            .push_bind(entry.id.as_str())
            .push_bind(key.map(|key| key.id.to_string()))
            .push_bind(key.map(|key| &*key.name))
            .push_bind(key.map(|key| key.organization_id.to_string()))
            .push_bind(entry.route)
            .push_bind(entry.provider.as_deref())
            .push_bind(entry.model.as_deref())
            .push_bind(entry.user.as_deref())
            .push_bind(i64::from(entry.status))
            .push_bind(entry.error)
            .push_bind(entry.streams)
            .push_bind(entry.is_estimated)
            .push_bind(entry.input_tokens as i64)
            .push_bind(entry.cached_tokens as i64)
            .push_bind(entry.output_tokens as i64)
            .push_bind(entry.cost.map(|cost| cost.nanos() as i64))
            .push_bind(entry.duration.as_micros() as i64);
    })
    .await
}

fn read(row: SqliteRow) -> sqlx::Result<LoggedRequest> {
    let id: String = row.try_get("id")?;
    let key_id: Option<&str> = row.try_get("key_id")?;
    let cost: Option<i64> = row.try_get("cost")?;
    Ok(LoggedRequest {
        created_at: RequestId::time_in(&id).unwrap_or_default().to_string(),
        request_id: id,
        key_id: key_id
            .and_then(|id| id.parse().ok())
            .map(VirtualKey::public_id),
        key: row.try_get("key_name")?,
        organization_id: row.try_get("organization_id")?,
        route: row.try_get("route")?,
        provider: row.try_get("provider")?,
        model: row.try_get("model")?,
        user: row.try_get("end_user")?,
        status: row.try_get("status")?,
        reason: row.try_get("reason")?,
        streaming: row.try_get("is_streamed")?,
        input_tokens: row.try_get("input_tokens")?,
        cached_tokens: row.try_get("cached_tokens")?,
        output_tokens: row.try_get("output_tokens")?,
        cost_usd: cost.map(Money::from_nanos),
        unpriced: cost.is_none(),
        estimated: row.try_get("is_estimated")?,
        duration_ms: row.try_get::<i64, _>("duration_us")? as f64 / 1e3,
    })
}
