//! Usage and verification reports, which are sums of the roll-ups. No report reads the request log.

use uuid::Uuid;

use super::Store;
use super::rollup_level::RollupLevel;
use super::sql::{DbRow, Sql, sql};
use super::usage_write::NUMBER_COLUMNS;
use crate::limits::Period;
use crate::types::{Money, UnixMicros};
use crate::usage::Totals;

const NANOS_PER_DOLLAR: u64 = 1_000_000_000;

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

/// The organization, key and time range to report on. `to` is exclusive.
#[derive(Clone, Copy, Default)]
pub struct ReportQuery {
    pub organization: Option<Uuid>,
    pub key: Option<Uuid>,
    pub from: Option<UnixMicros>,
    pub to: Option<UnixMicros>,
}

impl ReportQuery {
    pub(super) fn push_owner_filter(&self, query: &mut Sql<'_>) {
        for (column, id) in [("organization_id", self.organization), ("key_id", self.key)] {
            if let Some(id) = id {
                query.push(format_args!(" AND {column} = ")).bind(id);
            }
        }
    }

    /// The time range, widened to whole multiples of `span`.
    fn range(&self, span: i64) -> (UnixMicros, UnixMicros) {
        let end_of_time = UnixMicros(i64::MAX / 2);
        (
            self.from.unwrap_or_default().floor(span),
            self.to.unwrap_or(end_of_time).ceil(span),
        )
    }
}

#[derive(Default)]
pub struct ReportSpec {
    pub query: ReportQuery,
    pub group_by: Vec<Dimension>,
    /// Keeps only the usage that has all these labels.
    pub filters: Vec<(Dimension, String)>,
    /// If false, rows are sorted by their labels.
    pub is_costliest_first: bool,
    pub skipped_rows: u32,
    pub max_rows: usize,
}

pub struct ReportRow<T> {
    /// One per dimension: an id, a name, or a time in microseconds.
    pub labels: Vec<String>,
    /// A current or former name of one of the row's keys.
    pub key_name: String,
    pub sums: T,
}

impl Store {
    pub async fn usage_report(&self, report: &ReportSpec) -> sqlx::Result<Vec<ReportRow<Totals>>> {
        // Whole dollars and the remainder are summed separately, so that neither sum can overflow.
        let term = |column: &String| match column.as_str() {
            "cost" => format!("cost % {NANOS_PER_DOLLAR}"),
            _ => column.clone(),
        };
        let terms = NUMBER_COLUMNS
            .iter()
            .map(term)
            .chain([format!("cost / {NANOS_PER_DOLLAR}")]);
        let (source, report) = match report.month_to_rank() {
            Some(month) => (report.ranking_source(month), &report.after_ranking()),
            None => (report.rollup_source(), report),
        };
        self.sum(report, terms, &source, |sums| {
            let mut totals = Totals::from_numbers(std::array::from_fn(|i| sums[i]));
            totals.cost +=
                Money::from_nanos(sums[Totals::NUMBERS].saturating_mul(NANOS_PER_DOLLAR));
            totals
        })
        .await
    }

    pub async fn verification_report(
        &self,
        report: &ReportSpec,
    ) -> sqlx::Result<Vec<ReportRow<u64>>> {
        let (UnixMicros(from), UnixMicros(to)) = report.query.range(UnixMicros::DAY);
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
        report: &ReportSpec,
        terms: impl IntoIterator<Item = String>,
        source: &str,
        read: impl Fn(&[u64]) -> T + Send + Sync,
    ) -> sqlx::Result<Vec<ReportRow<T>>> {
        let groups: Vec<_> = report.group_by.iter().map(|d| d.expression()).collect();
        let mut query = sql!("SELECT ");
        query.is_cached = false;
        groups
            .iter()
            .for_each(|group| _ = query.push(group).push(", "));
        query.push("COALESCE(MAX(key_name), '')");
        let terms = Vec::from_iter(terms);
        for term in &terms {
            query.push(format_args!(", CAST(COALESCE(SUM({term}), 0) AS BIGINT)"));
        }
        report
            .query
            .push_owner_filter(query.push(" FROM ").push(source));
        for (dimension, label) in &report.filters {
            (query.push(format_args!(" AND {} = ", dimension.expression()))).bind(label.as_str());
        }
        if !groups.is_empty() {
            let order = match report.is_costliest_first {
                true => format!(
                    "SUM(cost * 1.0) DESC, SUM(requests) DESC, {} DESC",
                    groups.join(" DESC, ")
                ),
                false => groups.join(", "),
            };
            query.push(format_args!(
                " GROUP BY {} ORDER BY {order}",
                groups.join(", ")
            ));
        }
        query.push(report.limit());

        let read = |row: &DbRow| {
            let sums = (1..=terms.len()).map(|i| row.count(groups.len() + i));
            Ok(ReportRow {
                labels: (0..groups.len())
                    .map(|i| row.get(i))
                    .collect::<sqlx::Result<_>>()?,
                key_name: row.get(groups.len())?,
                sums: read(&sums.collect::<sqlx::Result<Vec<_>>>()?),
            })
        };
        self.pool.reader().await?.fetch_all(query, read).await
    }
}

impl ReportSpec {
    fn limit(&self) -> String {
        format!(" LIMIT {} OFFSET {}", self.max_rows, self.skipped_rows)
    }

    fn rollup_source(&self) -> String {
        let range = |(level, from, to): (RollupLevel, UnixMicros, UnixMicros)| {
            format!(
                "grain = '{level}' AND starts_at >= {} AND starts_at < {}",
                from.0, to.0
            )
        };
        let ranges = Vec::from_iter(self.ranges().into_iter().map(range));
        format!("usage_totals WHERE ({})", ranges.join(" OR "))
    }

    /// The coarsest roll-ups that cover the report, each with its time range.
    fn ranges(&self) -> Vec<(RollupLevel, UnixMicros, UnixMicros)> {
        let groups_by = |dimension| self.group_by.contains(&dimension);
        let needs_keys =
            self.query.key.is_some() || groups_by(Dimension::Key) || groups_by(Dimension::User);
        let (hours, days) = match needs_keys {
            true => (RollupLevel::Hour, RollupLevel::Day),
            false => (RollupLevel::OrganizationHour, RollupLevel::OrganizationDay),
        };
        let (from, to) = self.query.range(UnixMicros::HOUR);
        let (first_day, end_of_days) = (from.ceil(UnixMicros::DAY), to.floor(UnixMicros::DAY));
        let is_of_all_time = self.query.from.or(self.query.to).is_none();
        if groups_by(Dimension::Hour) || first_day >= end_of_days {
            vec![(hours, from, to)]
        } else if needs_keys && is_of_all_time && !groups_by(Dimension::Day) {
            vec![(RollupLevel::Total, UnixMicros(0), UnixMicros(1))]
        } else {
            vec![
                (hours, from, first_day),
                (days, first_day, end_of_days),
                (hours, end_of_days, to),
            ]
        }
    }

    /// The month, if the report is of the costliest keys of one calendar month. An index has those
    /// in order.
    fn month_to_rank(&self) -> Option<UnixMicros> {
        let ReportQuery { from, to, key, .. } = self.query;
        let ranks_keys = self.is_costliest_first && self.group_by == [Dimension::Key];
        from.filter(|&from| from == Period::Month.start(from) && to == Period::Month.end(from))
            .filter(|_| ranks_keys && self.filters.is_empty() && key.is_none())
    }

    fn ranking_source(&self, month: UnixMicros) -> String {
        let owner = (self.query.organization).map(|id| format!("AND organization_id = '{id}'"));
        format!(
            "(SELECT * FROM usage_totals WHERE grain = '{}' AND starts_at = {} {}
              ORDER BY cost DESC, requests DESC, key_id DESC {}) AS ranking WHERE TRUE",
            RollupLevel::KeyMonth,
            month.0,
            owner.unwrap_or_default(),
            self.limit(),
        )
    }

    /// The report to run over the rows that [`Self::ranking_source`] has selected.
    fn after_ranking(&self) -> Self {
        Self {
            group_by: vec![Dimension::Key],
            is_costliest_first: true,
            max_rows: self.max_rows,
            ..Self::default()
        }
    }
}
