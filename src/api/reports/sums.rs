//! `/api/v1/ai/usage` and `/api/v1/ai/verifications`

use axum::response::Response;
use serde::Deserialize;
use serde_json::{Value, json};
use utoipa::IntoParams;
use uuid::Uuid;

use super::table::{Format, Rows, Table};
use super::{Scope, given, up_to_date};
use crate::api::AdminError;
use crate::api::access::{Reader, Session};
use crate::api::input::Query;
use crate::auth::VirtualKey;
use crate::store::{Dimension, Report, ReportRow};
use crate::types::UnixMicros;
use crate::usage::Totals;

const MAX_ROWS: usize = 100_000;

/// A column of sums, and how to get it from a row.
type Figure<T> = (&'static str, fn(&T) -> Value);

const USAGE_GROUPS: &[(&str, Dimension)] = &[
    ("key", Dimension::Key),
    ("model", Dimension::Model),
    ("provider", Dimension::Provider),
    ("organization", Dimension::Organization),
    ("user", Dimension::User),
    ("day", Dimension::Day),
    ("hour", Dimension::Hour),
];
const USAGE_FIGURES: &[Figure<Totals>] = &[
    ("requests", |sums| sums.requests.into()),
    ("errors", |sums| sums.errors.into()),
    ("inputTokens", |sums| sums.input_tokens.into()),
    ("cachedTokens", |sums| sums.cached_tokens.into()),
    ("outputTokens", |sums| sums.output_tokens.into()),
    ("costUsd", |sums| json!(sums.cost)),
    ("latencyP50Ms", |sums| sums.latency_ms(0.5).into()),
    ("latencyP95Ms", |sums| sums.latency_ms(0.95).into()),
    ("estimatedRequests", |sums| sums.estimated.into()),
    ("unpricedRequests", |sums| sums.unpriced.into()),
];
const VERIFICATION_GROUPS: &[(&str, Dimension)] = &[
    ("code", Dimension::Code),
    ("tag", Dimension::Tag),
    ("key", Dimension::Key),
    ("day", Dimension::Day),
];

#[derive(Deserialize, IntoParams)]
#[serde(rename_all = "camelCase")]
#[into_params(parameter_in = Query)]
pub struct Shape {
    /// Comma-separated. Without it, there is one row.
    group_by: Option<String>,
    #[param(inline)]
    format: Option<Format>,
}

#[derive(Deserialize, IntoParams)]
#[serde(rename_all = "camelCase")]
#[into_params(parameter_in = Query)]
pub struct Excerpt {
    model: Option<String>,
    provider: Option<String>,
    /// By default, rows are in the order of their groups.
    costliest_first: Option<bool>,
    /// Leaves out this many rows at the start.
    skip: Option<u32>,
    /// Gives at most this many rows.
    take: Option<usize>,
}

impl Excerpt {
    fn of(&self, report: Report) -> Report {
        let labels = [
            (Dimension::Model, &self.model),
            (Dimension::Provider, &self.provider),
        ];
        Report {
            only: (labels.into_iter())
                .filter_map(|(dimension, label)| Some((dimension, given(label)?.to_owned())))
                .collect(),
            is_costliest_first: self.costliest_first == Some(true),
            skipped_rows: self.skip.unwrap_or(0),
            max_rows: report.max_rows.min(self.take.unwrap_or(usize::MAX)),
            ..report
        }
    }
}

/// Sum usage by key, model, provider, organization, user, day or hour
#[utoipa::path(get, path = "/api/v1/ai/usage", tag = "usage", params(Shape, Scope, Excerpt),
    responses((status = OK, content((Rows = "application/json"), (String = "text/csv")))))]
pub async fn usage(
    session: Reader,
    Query(shape): Query<Shape>,
    Query(scope): Query<Scope>,
    Query(excerpt): Query<Excerpt>,
) -> Result<Response, AdminError> {
    let groups = shape.groups(USAGE_GROUPS)?;
    let report = excerpt.of(report(&groups, &scope, &session)?);
    let (store, _turn) = up_to_date(&session).await?;
    let rows = store.usage_report(&report).await?;
    Ok(table(&session, &groups, USAGE_FIGURES, &rows)?.respond(shape.format, "usage"))
}

/// Count the outcomes of keys.verifyKey by code, tag, key or day
#[utoipa::path(get, path = "/api/v1/ai/verifications", tag = "usage", params(Shape, Scope),
    responses((status = OK, content((Rows = "application/json"), (String = "text/csv")))))]
pub async fn verifications(
    session: Reader,
    Query(shape): Query<Shape>,
    Query(scope): Query<Scope>,
) -> Result<Response, AdminError> {
    let groups = shape.groups(VERIFICATION_GROUPS)?;
    let report = report(&groups, &scope, &session)?;
    let (store, _turn) = up_to_date(&session).await?;
    let rows = store.verification_report(&report).await?;
    let figures: &[Figure<u64>] = &[("count", |calls| (*calls).into())];
    Ok(table(&session, &groups, figures, &rows)?.respond(shape.format, "verifications"))
}

impl Shape {
    fn groups(
        &self,
        choices: &[(&'static str, Dimension)],
    ) -> Result<Vec<(&'static str, Dimension)>, AdminError> {
        let mut groups = Vec::new();
        for name in given(&self.group_by)
            .into_iter()
            .flat_map(|list| list.split(','))
        {
            let group = choices
                .iter()
                .find(|(known, _)| *known == name.trim())
                .ok_or_else(|| {
                    let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
                    AdminError::field("groupBy", format_args!("takes {}", names.join(", ")))
                })?;
            if !groups.contains(group) {
                groups.push(*group);
            }
        }
        Ok(groups)
    }
}

fn report(
    groups: &[(&str, Dimension)],
    scope: &Scope,
    session: &Session,
) -> Result<Report, AdminError> {
    Ok(Report {
        selection: scope.selection(session)?,
        group_by: groups.iter().map(|(_, dimension)| *dimension).collect(),
        max_rows: MAX_ROWS + 1,
        ..Report::default()
    })
}

fn table<T>(
    session: &Session,
    groups: &[(&'static str, Dimension)],
    figures: &[Figure<T>],
    rows: &[ReportRow<T>],
) -> Result<Table, AdminError> {
    if rows.len() > MAX_ROWS {
        return Err(AdminError::bad_request(
            "This report has over 100,000 rows. Narrow it with `from`, `to` or `keyId`, or group by less.",
        ));
    }
    let view = session.gateway.snapshot();
    let cells = |row: &ReportRow<T>| {
        let (mut cells, mut ids) = (Vec::new(), Vec::new());
        for ((_, dimension), label) in groups.iter().zip(&row.labels) {
            let (id, start) = (
                || label.parse::<Uuid>().ok(),
                || UnixMicros(label.parse().unwrap_or(0)).to_string(),
            );
            let text = match dimension {
                Dimension::Key => {
                    ids.push(json!(id().map(VirtualKey::public_id)));
                    let key = id().and_then(|id| view.keys().get(id));
                    key.map_or(row.key_name.clone(), |key| key.name.to_string())
                }
                Dimension::Organization => {
                    ids.push(json!(label));
                    let organization = id().and_then(|id| view.records.organizations.get(&id));
                    organization
                        .map_or(label, |organization| &organization.name)
                        .clone()
                }
                Dimension::Day => start()[..10].to_owned(),
                Dimension::Hour => start(),
                _ => label.clone(),
            };
            cells.push(json!(Some(text).filter(|text| !text.is_empty())));
        }
        cells.extend(
            figures
                .iter()
                .map(|(_, figure)| figure(&row.sums))
                .chain(ids),
        );
        cells
    };
    let ids = groups.iter().filter_map(|(_, dimension)| match dimension {
        Dimension::Key => Some("keyId"),
        Dimension::Organization => Some("organizationId"),
        _ => None,
    });
    let names = groups
        .iter()
        .map(|(name, _)| *name)
        .chain(figures.iter().map(|(name, _)| *name));
    Ok(Table {
        columns: names.chain(ids).collect(),
        rows: rows.iter().map(cells).collect(),
    })
}
