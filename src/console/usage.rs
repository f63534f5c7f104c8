//! The Usage page, and its export.

use askama::Template;
use http::Method;
use serde_json::Value;

use super::figures::Time;
use super::filters::Filters;
use super::form::Field;
use super::organizations::Organizations;
use super::page::{Detour, Outcome, link, redirect};
use super::pager::{Pager, ROWS};
use super::sums::{self, Sums};
use super::visit::Visit;
use crate::limits::Period;
use crate::types::UnixMicros;

pub const PAGE: &str = "/console/usage";

const GROUPS: [(&str, &str); 7] = [
    ("day", "Day"),
    ("hour", "Hour"),
    ("key", "Key"),
    ("model", "Model"),
    ("provider", "Provider"),
    ("organization", "Organization"),
    ("user", "User"),
];

#[derive(Template)]
#[template(path = "usage.html")]
struct Usage<'a> {
    visit: &'a Visit,
    filters: &'a Filters,
    /// Each with its heading.
    groups: Vec<(&'static str, &'static str)>,
    rows: Vec<Sums>,
    total: Sums,
    pager: Pager,
}

struct Report {
    filters: Filters,
    key_id: String,
}

pub async fn show(visit: Visit) -> Outcome {
    let report = Report::of(&visit).await?;
    let (mut rows, mut total) = (Vec::new(), Sums::default());
    if report.filters.are_sound() {
        let [group_by, skip, take] = [
            report.group_by(),
            visit.offset().to_string(),
            (ROWS + 1).to_string(),
        ];
        let page = [("groupBy", &*group_by), ("skip", &skip), ("take", &take)];
        rows = visit.sums(&[&report.query()[..], &page].concat()).await?;
        total = visit.total(&report.query()).await?;
    }
    let has_more = rows.len() > ROWS;
    rows.truncate(ROWS);
    let page = Usage {
        visit: &visit,
        filters: &report.filters,
        groups: report.groups(),
        pager: visit.pager_without_total(rows.len(), has_more),
        rows,
        total,
    };
    Ok(visit.page_with_status(report.filters.status(), "Usage", page))
}

pub async fn export(visit: Visit) -> Outcome {
    let report = Report::of(&visit).await?;
    if !report.filters.are_sound() {
        return Ok(redirect(&format!("{PAGE}?{}", whole_query(&visit))));
    }
    let group_by = report.group_by();
    let path = link(
        sums::API,
        report
            .query()
            .into_iter()
            .chain([("groupBy", &*group_by), ("format", "csv")]),
    );
    let csv = visit.call(Method::GET, &path, &Value::Null).await;
    Ok(csv
        .map_err(|refusal| visit.refused(&refusal))?
        .map(Into::into))
}

impl Report {
    async fn of(visit: &Visit) -> Result<Self, Detour> {
        let [from, to] = month_of(UnixMicros::now());
        let fields = [
            Field::date("from", "From").holding(from),
            Field::date("to", "To").holding(to),
            Field::choice("group", "Group by", GROUPS),
            Field::choice(
                "then",
                "Then by",
                [("", "Nothing")].into_iter().chain(GROUPS),
            ),
            Field::text("key", "Key"),
            Field::text("model", "Model"),
            Field::text("provider", "Provider"),
        ];
        let organization = Organizations::of(visit).await?.filter();
        let mut filters = Filters::new(visit, fields.into_iter().chain(organization));
        if !filters.get("to").is_empty() && filters.get("from") > filters.get("to") {
            filters.blame("to", "This is before From.");
        }
        let key_id = filters.key_id(visit).await?;
        if key_id.is_none() {
            filters.blame(
                "key",
                "No key has that name. For one that was revoked, group by key.",
            );
        }
        Ok(Self {
            filters,
            key_id: key_id.unwrap_or_default(),
        })
    }

    fn groups(&self) -> Vec<(&'static str, &'static str)> {
        let chosen = |field| {
            GROUPS
                .into_iter()
                .find(|(name, _)| *name == self.filters.get(field))
        };
        let mut groups = Vec::from_iter(["group", "then"].into_iter().filter_map(chosen));
        groups.dedup();
        groups
    }

    fn group_by(&self) -> String {
        Vec::from_iter(self.groups().into_iter().map(|(name, _)| name)).join(",")
    }

    fn query(&self) -> [(&str, &str); 7] {
        let get = |name| self.filters.get(name);
        let is_by_time = ["group", "then"]
            .map(get)
            .iter()
            .any(|it| matches!(*it, "day" | "hour"));
        [
            ("from", get("from")),
            ("to", get("to")),
            ("keyId", &self.key_id),
            ("model", get("model")),
            ("provider", get("provider")),
            ("organizationId", get("organization")),
            ("costliestFirst", if is_by_time { "" } else { "true" }),
        ]
    }
}

impl Usage<'_> {
    /// Each with its link, and whether it is the one that is shown.
    fn ranges(&self) -> [(&'static str, String, bool); 4] {
        let now = UnixMicros::now();
        let ranges = [
            ("Today", [date(now), date(now)]),
            ("This month", month_of(now)),
            (
                "Last month",
                month_of(UnixMicros(Period::Month.start(now).0 - 1)),
            ),
            (
                "This year",
                ["01-01", "12-31"].map(|day| format!("{}-{day}", Time(now).as_in("%Y"))),
            ),
        ];
        ranges.map(|(name, [from, to])| {
            let kept = self
                .visit
                .query
                .pairs()
                .filter(|(name, _)| !matches!(*name, "from" | "to" | "page"));
            let is_shown = (self.filters.get("from"), self.filters.get("to")) == (&from, &to);
            (
                name,
                link(PAGE, kept.chain([("from", &*from), ("to", &*to)])),
                is_shown,
            )
        })
    }

    fn export_link(&self) -> String {
        format!("{PAGE}/export?{}", whole_query(self.visit))
    }
}

/// With what is empty too, since an empty date is no bound and a missing one is this month's.
fn whole_query(visit: &Visit) -> String {
    form_urlencoded::Serializer::new(String::new())
        .extend_pairs(visit.query.pairs())
        .finish()
}

/// Its first and last day.
pub fn month_of(moment: UnixMicros) -> [String; 2] {
    let end = Period::Month.end(moment).unwrap_or(moment);
    [Period::Month.start(moment), UnixMicros(end.0 - 1)].map(date)
}

fn date(moment: UnixMicros) -> String {
    Time(moment).as_in("%Y-%m-%d")
}
