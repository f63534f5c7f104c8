//! Sums of the roll-ups. No report reads the request log.

use sqlx::{QueryBuilder, Row, Sqlite};
use uuid::Uuid;

use super::Store;
use super::activity::NUMBER_COLUMNS;
use crate::moment::Moment;
use crate::money::Money;
use crate::usage::Totals;

const NANOS: u64 = 1_000_000_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dimension {
    Key,
    Model,
    Provider,
    Organization,
    User,
    Day,
    Hour,
    Code,
    Tag,
}

impl Dimension {
    fn expression(self) -> &'static str {
        match self {
            Self::Key => "key_id",
            Self::Model => "model",
            Self::Provider => "provider",
            Self::Organization => "organization_id",
            Self::User => "end_user",
            Self::Day => "CAST(starts_at - starts_at % 86400000000 AS TEXT)",
            Self::Hour => "CAST(starts_at AS TEXT)",
            Self::Code => "code",
            Self::Tag => "tag",
        }
    }
}

/// Whose history, and of when. `to` is the first moment that is left out.
#[derive(Clone, Copy, Default)]
pub struct Selection {
    pub organization: Option<Uuid>,
    pub key: Option<Uuid>,
    pub from: Option<Moment>,
    pub to: Option<Moment>,
}

impl Selection {
    pub(super) fn push_owners(&self, query: &mut QueryBuilder<Sqlite>) {
        for (column, id) in [("organization_id", self.organization), ("key_id", self.key)] {
            if let Some(id) = id {
                query
                    .push(format_args!(" AND {column} = "))
                    .push_bind(id.to_string());
            }
        }
    }

    /// Widened to whole spans.
    fn range(&self, span: i64) -> (Moment, Moment) {
        let end_of_time = Moment(i64::MAX / 2);
        (
            self.from.unwrap_or_default().floor(span),
            self.to.unwrap_or(end_of_time).ceil(span),
        )
    }
}

pub struct Report {
    pub selection: Selection,
    pub group_by: Vec<Dimension>,
    pub max_rows: usize,
}

pub struct ReportRow<T> {
    /// One for each dimension: an id, a name, or a time in microseconds.
    pub labels: Vec<String>,
    /// A name that one of its keys has had.
    pub key_name: String,
    pub sums: T,
}

impl Store {
    pub async fn usage_report(&self, report: &Report) -> sqlx::Result<Vec<ReportRow<Totals>>> {
        // Whole dollars are summed apart, so that no sum can overflow.
        let term = |column: &String| match column.as_str() {
            "cost" => format!("cost % {NANOS}"),
            _ => column.clone(),
        };
        let terms = NUMBER_COLUMNS
            .iter()
            .map(term)
            .chain([format!("cost / {NANOS}")]);
        let ranges = report.ranges().into_iter().map(|(grain, from, to)| {
            format!(
                "grain = '{grain}' AND starts_at >= {} AND starts_at < {}",
                from.0, to.0
            )
        });
        let source = format!(
            "usage_totals WHERE ({})",
            ranges.collect::<Vec<_>>().join(" OR ")
        );
        self.sum(report, terms, &source, |sums| {
            let mut totals = Totals::from_numbers(std::array::from_fn(|i| sums[i]));
            totals.cost += Money::from_nanos(sums[Totals::NUMBERS].saturating_mul(NANOS));
            totals
        })
        .await
    }

    pub async fn verification_report(&self, report: &Report) -> sqlx::Result<Vec<ReportRow<u64>>> {
        let (Moment(from), Moment(to)) = report.selection.range(Moment::DAY);
        let is_tagged = if report.group_by.contains(&Dimension::Tag) {
            "<>"
        } else {
            "="
        };
        let source = format!(
            "verifications WHERE tag {is_tagged} '' AND starts_at >= {from} AND starts_at < {to}"
        );
        self.sum(report, ["calls".to_owned()], &source, |sums| sums[0])
            .await
    }

    async fn sum<T: Send + Unpin>(
        &self,
        report: &Report,
        terms: impl IntoIterator<Item = String>,
        source: &str,
        read: impl Fn(&[u64]) -> T + Send + Sync,
    ) -> sqlx::Result<Vec<ReportRow<T>>> {
        let groups: Vec<_> = report.group_by.iter().map(|d| d.expression()).collect();
        let mut query = QueryBuilder::new("SELECT ");
        groups
            .iter()
            .for_each(|group| _ = query.push(group).push(", "));
        query.push("COALESCE(MAX(key_name), '')");
        for term in terms {
            query.push(format_args!(", CAST(COALESCE(SUM({term}), 0) AS BIGINT)"));
        }
        report
            .selection
            .push_owners(query.push(" FROM ").push(source));
        if !groups.is_empty() {
            query.push(format_args!(
                " GROUP BY {0} ORDER BY {0}",
                groups.join(", ")
            ));
        }
        query.push(format_args!(" LIMIT {}", report.max_rows));

        let rows = query
            .build()
            .persistent(false)
            .try_map(|row: sqlx::sqlite::SqliteRow| {
                let sums = (groups.len() + 1..row.len()).map(|i| row.try_get::<u64, _>(i));
                Ok(ReportRow {
                    labels: (0..groups.len())
                        .map(|i| row.try_get(i))
                        .collect::<sqlx::Result<_>>()?,
                    key_name: row.try_get(groups.len())?,
                    sums: read(&sums.collect::<sqlx::Result<Vec<_>>>()?),
                })
            });
        rows.fetch_all(&mut self.courteous_reader().await?).await
    }
}

impl Report {
    /// The coarsest roll-ups that answer it.
    fn ranges(&self) -> Vec<(&'static str, Moment, Moment)> {
        let (from, to) = self.selection.range(Moment::HOUR);
        let (first_day, end_of_days) = (from.ceil(Moment::DAY), to.floor(Moment::DAY));
        let is_of_all_time = self.selection.from.or(self.selection.to).is_none();
        if self.group_by.contains(&Dimension::Hour) || first_day >= end_of_days {
            vec![("hour", from, to)]
        } else if is_of_all_time && !self.group_by.contains(&Dimension::Day) {
            vec![("total", Moment(0), Moment(1))]
        } else {
            vec![
                ("hour", from, first_day),
                ("day", first_day, end_of_days),
                ("hour", end_of_days, to),
            ]
        }
    }
}
