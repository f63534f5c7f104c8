//! Reads back what the meters and the books start from.

use std::collections::HashMap;

use futures_util::TryStreamExt;
use sqlx::{QueryBuilder, Row};
use uuid::Uuid;

use super::Store;
use super::grain::Grain;
use crate::limits::{Balance, Holder, PastSpend};
use crate::model_pattern::ModelNames;
use crate::moment::Moment;
use crate::money::Money;

impl Store {
    /// Visits the all-time spend, and that of each day from `since`, of everyone or of one holder.
    pub async fn each_past_spend(
        &self,
        only: Option<(Holder, Uuid)>,
        since: Moment,
        mut visit: impl FnMut(&PastSpend<'_>),
    ) -> sqlx::Result<()> {
        for (grain, since) in [(Grain::Total, Moment(0)), (Grain::Day, since)] {
            let mut query = QueryBuilder::new(
                "SELECT starts_at, key_id, organization_id, provider || '/' || model, alias, end_user, cost
                 FROM usage_totals WHERE cost > 0 AND grain = ",
            );
            query
                .push_bind(grain.name())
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
                    day: Some(Moment(row.try_get(0)?)).filter(|_| grain == Grain::Day),
                    key: uuid(row.try_get(1)?)?,
                    organization: uuid(row.try_get(2)?)?,
                    names: ModelNames {
                        qualified: row.try_get(3)?,
                        aliases: Some(row.try_get(4)?).filter(|alias: &&str| !alias.is_empty()),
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
}

fn uuid(text: &str) -> sqlx::Result<Uuid> {
    Uuid::parse_str(text).map_err(|error| sqlx::Error::Decode(error.into()))
}
