//! The Overview page.

use askama::Template;
use serde::Deserialize;

use super::budgets::BudgetBar;
use super::chart::{Chart, Point, Unit};
use super::figures::{Count, Time};
use super::page::{Detour, Outcome, link};
use super::sums::Sums;
use super::visit::Visit;
use super::{keys, provider_keys, usage};
use crate::providers::{ProviderStatus, Symptom};
use crate::types::UnixMicros;

const TOP: &str = "5";

struct Range {
    name: &'static str,
    words: &'static str,
    points: i64,
    span: i64,
}

const RANGES: [Range; 3] = [
    Range {
        name: "24h",
        words: "24 hours",
        points: 24,
        span: UnixMicros::HOUR,
    },
    Range {
        name: "7d",
        words: "7 days",
        points: 7,
        span: UnixMicros::DAY,
    },
    Range {
        name: "30d",
        words: "30 days",
        points: 30,
        span: UnixMicros::DAY,
    },
];

#[derive(Deserialize)]
struct HeldBudget {
    holder: String,
    id: String,
    name: String,
    #[serde(flatten)]
    bar: BudgetBar,
}

/// Which of the first steps have been taken.
struct Start {
    has_provider: bool,
    has_key: bool,
}

#[derive(Template)]
#[template(path = "overview.html")]
struct Overview<'a> {
    visit: &'a Visit,
    /// Set until the first request.
    start: Option<Start>,
    range: &'a Range,
    total: Sums,
    charts: [Chart; 4],
    top_keys: Vec<Sums>,
    top_models: Vec<Sums>,
    budgets: Vec<HeldBudget>,
    providers: Vec<ProviderStatus>,
}

pub async fn show(visit: Visit) -> Outcome {
    let range = RANGES
        .iter()
        .find(|it| it.name == visit.query.get("range"))
        .unwrap_or(&RANGES[0]);
    let first = UnixMicros(UnixMicros::now().floor(range.span).0 - (range.points - 1) * range.span);
    let (from, group) = (
        first.to_string(),
        if range.span == UnixMicros::HOUR {
            "hour"
        } else {
            "day"
        },
    );
    let rows = visit.sums(&[("from", &from), ("groupBy", group)]).await?;
    let [month_from, month_to] = usage::month_of(UnixMicros::now());
    let top = |group| {
        [
            ("from", &*month_from),
            ("to", &month_to),
            ("groupBy", group),
            ("costliestFirst", "true"),
            ("take", TOP),
        ]
    };
    let providers: Vec<ProviderStatus> = visit.get(provider_keys::STATUSES).await?;
    let mut budgets: Vec<HeldBudget> = visit.get("/api/v1/ai/budgets?limit=6").await?;
    budgets.retain(|it| it.bar.is_near_its_end());
    let is_new = rows.is_empty() && visit.total(&[]).await?.requests.0 == 0;
    let page = Overview {
        visit: &visit,
        start: if is_new {
            Some(start(&visit, &providers).await?)
        } else {
            None
        },
        range,
        total: visit.total(&[("from", &from)]).await?,
        charts: charts(range, first, &rows),
        top_keys: visit.sums(&top("key")).await?,
        top_models: visit.sums(&top("model")).await?,
        budgets,
        providers,
    };
    visit.page("Overview", page)
}

async fn start(visit: &Visit, providers: &[ProviderStatus]) -> Result<Start, Detour> {
    let keys = visit
        .list::<keys::Key>(&format!("{}?limit=1", keys::API))
        .await?;
    Ok(Start {
        // A new config has these two, whether or not there is a server.
        has_provider: providers
            .iter()
            .any(|it| !matches!(&*it.name, "echo" | "local")),
        has_key: keys.meta.total > 0,
    })
}

fn charts(range: &Range, first: UnixMicros, rows: &[Sums]) -> [Chart; 4] {
    let points = |values: fn(Option<&Sums>) -> Vec<Option<f64>>| {
        let point = |n| {
            let at = Time(UnixMicros(first.0 + n * range.span));
            let row = rows
                .iter()
                .find(|row| row.hour.or(row.day).is_some_and(|it| it.0 == at.0));
            let (tick, name) = match range.span {
                UnixMicros::HOUR => ("%H:%M", "%a %H:%M"),
                _ => ("%-d %b", "%a %-d %b"),
            };
            Point {
                tick: at.as_in(tick),
                name: at.as_in(name),
                values: values(row),
            }
        };
        Vec::from_iter((0..range.points).map(point))
    };
    let spend = points(|row| vec![Some(row.map_or(0.0, |it| it.cost_usd.0))]);
    let requests = points(|row| vec![Some(row.map_or(0.0, |it| it.requests.0 as f64))]);
    let errors = points(|row| vec![Some(row.map_or(0.0, |it| it.errors.0 as f64))]);
    let latency = points(|row| {
        vec![
            row.map(|it| it.latency_p50_ms.0),
            row.map(|it| it.latency_p95_ms.0),
        ]
    });
    let idle = "No requests in this time. Try a longer one.";
    [
        Chart::new(
            "Spend",
            Unit::Dollars,
            &["spent"],
            &spend,
            "Nothing was spent in this time.",
        ),
        Chart::new("Requests", Unit::Count, &["sent"], &requests, idle),
        Chart::new(
            "Errors",
            Unit::Count,
            &["failed"],
            &errors,
            "No request failed at a provider in this time.",
        )
        .of_trouble(),
        Chart::new(
            "Latency",
            Unit::Milliseconds,
            &["median", "p95"],
            &latency,
            idle,
        ),
    ]
}

impl Overview<'_> {
    fn tokens(&self) -> String {
        Count(
            self.total
                .input_tokens
                .0
                .saturating_add(self.total.output_tokens.0),
        )
        .roughly()
    }

    fn rankings(&self) -> [(&'static str, &'static str, &[Sums]); 2] {
        [
            ("Top keys", "key", &self.top_keys),
            ("Top models", "model", &self.top_models),
        ]
    }

    fn usage_of(&self, row: &Sums) -> String {
        let [key, model] = [&row.key_id, &row.model].map(|it| it.as_deref().unwrap_or_default());
        link(usage::PAGE, [("key", key), ("model", model)])
    }

    fn has_trouble(&self) -> bool {
        self.providers.iter().any(|it| !it.troubles.is_empty())
    }

    fn in_words(&self, symptom: &Symptom) -> &'static str {
        match symptom {
            Symptom::KeyRejected => "It rejects the gateway's key. Replace the key.",
            Symptom::Unreachable => "It can't be reached.",
            Symptom::FailsChecks => "It fails its health checks.",
            Symptom::Errors => "Its last request for a model failed or was rate-limited.",
        }
    }
}
