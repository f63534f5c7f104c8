//! The Requests page, and the page of one request.

use askama::Template;
use http::StatusCode;
use serde::Deserialize;

use super::figures::{Count, Dollars, Milliseconds, Time};
use super::filters::Filters;
use super::form::Field;
use super::organizations::Organizations;
use super::page::{Outcome, link, redirect};
use super::pager::Pager;
use super::visit::{Id, Visit};
use crate::telemetry::RequestRecord;

const API: &str = "/api/v1/ai/requests";

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Request {
    request_id: String,
    created_at: Time,
    key: Option<String>,
    key_id: Option<String>,
    organization_id: Option<String>,
    route: Option<String>,
    provider: Option<String>,
    model: Option<String>,
    user: Option<String>,
    status: u16,
    reason: Option<String>,
    streaming: bool,
    input_tokens: Count,
    cached_tokens: Count,
    output_tokens: Count,
    cost_usd: Option<Dollars>,
    estimated: bool,
    duration_ms: Milliseconds,
}

impl Request {
    /// A word, and its tone.
    fn outcome(&self) -> (&'static str, &'static str) {
        match (self.status, &self.provider) {
            (RequestRecord::CLIENT_CLOSED, _) => ("Hung up", "neutral"),
            (_, None) => ("Refused", "warning"),
            (400.., _) => ("Failed", "bad"),
            _ => ("Answered", "good"),
        }
    }

    fn why(&self) -> &'static str {
        match self.reason.as_deref() {
            Some(code) => meaning(code),
            None if self.status == RequestRecord::CLIENT_CLOSED => {
                "The client hung up before the answer had ended."
            }
            None if self.status >= 400 => meaning("upstream_error"),
            None => "The provider answered in full.",
        }
    }

    fn cost(&self) -> String {
        match self.cost_usd {
            Some(cost) if self.estimated => format!("about {cost}"),
            Some(cost) => cost.to_string(),
            None => "No price".into(),
        }
    }
}

/// Of an error's code.
pub fn meaning(code: &str) -> &'static str {
    match code {
        "missing_api_key" => "The request had no key.",
        "invalid_api_key" => "Its key is unknown, or was revoked or rotated.",
        "key_expired" => "Its key had expired.",
        "key_disabled" => "Its key, or the key's organization, was disabled.",
        "forbidden" => "Its key may not be used from that address, or belongs to another API.",
        "model_not_allowed" => "Its key may not use that model.",
        "route_not_allowed" => "Its key may not use the route that was chosen for it.",
        "endpoint_not_allowed" => "Its key may not call that endpoint.",
        "model_unpriced" => {
            "A budget covers the model, and its price is not known. Add one under prices in the config."
        }
        "rate_limit_exceeded" => {
            "A rate limit had no room, or a budget was all set aside for other requests."
        }
        "insufficient_quota" => "A budget, or the key's credits, could not cover it.",
        "model_not_found" => "No provider takes a model of that name.",
        "no_credential" => "There was no active key for the provider.",
        "unknown_route" | "method_not_allowed" | "websocket_not_supported" => {
            "The gateway does not offer what was called."
        }
        "body_too_large" | "headers_too_large" => "The request was too large.",
        "bad_request" | "compressed_body" => {
            "Its body was malformed or ambiguous, or could not be translated for the provider."
        }
        "body_timeout" => "The client stopped sending its body.",
        "limits_unavailable" => {
            "Its hard budget or credits could not be checked, since Redis was down or being rebuilt."
        }
        "overloaded" => "The gateway had no room for it, or was shutting down.",
        "upstream_credential_rejected" => {
            "The provider rejected the gateway's own key. Replace it under Provider keys."
        }
        "upstream_unreachable" => "The provider could not be reached, or broke off its answer.",
        "upstream_timeout" => "The provider did not answer in time.",
        "stream_error" => "The provider sent an error in the middle of its stream.",
        "upstream_error" => "The provider answered with an error, which the client was given.",
        _ => "The gateway's log has more under this id.",
    }
}

#[derive(Template)]
#[template(path = "requests.html")]
struct RequestsPage<'a> {
    filters: &'a Filters,
    requests: Vec<Request>,
    pager: Pager,
}

pub async fn list(visit: Visit) -> Outcome {
    let fields = [
        Field::text("id", "Request id"),
        Field::text("key", "Key"),
        Field::text("model", "Model"),
        Field::choice(
            "failed",
            "Outcome",
            [("", "Any"), ("true", "Refused or failed")],
        ),
    ];
    let organization = Organizations::of(&visit).await?.filter();
    let mut filters = Filters::new(&visit, fields.into_iter().chain(organization));
    let key_id = filters.key_id(&visit).await?;
    let (mut requests, mut has_more) = (Vec::<Request>::new(), false);
    if filters.are_sound() {
        let query = [
            ("requestId", filters.get("id")),
            // By its id is quick, but a key that is gone has only the name that it had.
            key_id
                .as_deref()
                .map_or(("key", filters.get("key")), |id| ("keyId", id)),
            ("model", filters.get("model")),
            ("failed", filters.get("failed")),
            ("organizationId", filters.get("organization")),
            ("countUpTo", "0"),
        ];
        let found = visit.list(&visit.paged(API, query)).await?;
        (requests, has_more) = (found.data, found.meta.has_more);
    }
    if let Some(found) = requests.first().filter(|_| !filters.get("id").is_empty()) {
        return Ok(redirect(&format!("/console/requests/{}", found.request_id)));
    }
    let pager = visit.pager_without_total(requests.len(), has_more);
    let page = RequestsPage {
        filters: &filters,
        requests,
        pager,
    };
    Ok(visit.page_with_status(filters.status(), "Requests", page))
}

#[derive(Template)]
#[template(path = "request.html")]
struct RequestPage {
    organizations: Organizations,
    request: Request,
}

pub async fn show(visit: Visit, Id(id): Id) -> Outcome {
    let mut found: Vec<Request> = visit.get(&link(API, [("requestId", &*id)])).await?;
    let advice = "No request has that id. A request is logged when it ends, and kept for store.request_log_days.";
    let request = found
        .pop()
        .ok_or_else(|| visit.trouble(StatusCode::NOT_FOUND, advice))?;
    let organizations = Organizations::of(&visit).await?;
    visit.page(
        "Request",
        RequestPage {
            organizations,
            request,
        },
    )
}
