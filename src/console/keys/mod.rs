//! The Keys page, and the page of one key.

mod changes;

use askama::Template;
use serde::Deserialize;

pub use changes::{create, disable, edit, enable, matches, revoke, rotate};

use super::budgets::BudgetBar;
use super::figures::{Count, Dollars, Time};
use super::filters::Filters;
use super::form::Field;
use super::organizations::Organizations;
use super::page::{Outcome, link};
use super::pager::Pager;
use super::visit::{Id, Visit};
use crate::limits::Limits;
use crate::types::UnixMicros;

pub const API: &str = "/api/v1/ai/virtual-keys";
const PAGE: &str = "/console/keys";

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Key {
    pub id: String,
    pub name: String,
    /// Only in the answer to its creation or rotation.
    key: Option<String>,
    warning: Option<String>,
    masked_key: String,
    source: String,
    pub organization_id: Option<String>,
    enabled: bool,
    expires: Option<i64>,
    allowed_models: Option<Vec<String>>,
    denied_models: Vec<String>,
    allowed_routes: Option<Vec<String>>,
    allowed_endpoints: Option<Vec<String>>,
    allowed_ips: Option<Vec<String>>,
    limits: Limits,
    remaining: Option<Count>,
    spend: Spend,
    budget_states: Vec<BudgetBar>,
    created_at: Time,
    last_used_at: Option<Time>,
}

#[derive(Deserialize)]
struct Spend {
    day: Dollars,
    week: Dollars,
    month: Dollars,
    total: Dollars,
}

impl Key {
    fn is_in_file(&self) -> bool {
        self.source == "config"
    }

    fn expiry(&self) -> Option<Time> {
        self.expires.and_then(UnixMicros::from_unix_ms).map(Time)
    }

    /// A word, and its tone.
    fn state(&self) -> (&'static str, &'static str) {
        match self.expiry() {
            _ if !self.enabled => ("Disabled", "neutral"),
            Some(Time(at)) if at <= UnixMicros::now() => ("Expired", "warning"),
            _ => ("Active", "good"),
        }
    }

    fn allowlists(&self) -> [(&'static str, &Option<Vec<String>>); 4] {
        [
            ("Models", &self.allowed_models),
            ("Routes", &self.allowed_routes),
            ("Endpoints", &self.allowed_endpoints),
            ("Addresses", &self.allowed_ips),
        ]
    }

    fn limits(&self) -> Vec<String> {
        let limits = [
            (self.limits.requests_per_minute, "requests a minute"),
            (self.limits.tokens_per_minute, "tokens a minute"),
            (self.limits.tokens_per_day, "tokens a day"),
            (self.limits.max_concurrent, "requests at once"),
        ];
        let credits = self.remaining.map(|left| format!("{left} credits left"));
        let limits = limits
            .into_iter()
            .filter_map(|(limit, unit)| Some(format!("{} {unit}", Count(limit?.get()))));
        limits.chain(credits).collect()
    }

    /// Another page, narrowed to this key.
    fn on(&self, page: &str) -> String {
        let organization = self.organization_id.as_deref().unwrap_or_default();
        link(page, [("key", &*self.name), ("organization", organization)])
    }
}

#[derive(Template)]
#[template(path = "keys.html")]
struct KeysPage<'a> {
    visit: &'a Visit,
    organizations: Organizations,
    filters: Filters,
    keys: Vec<Key>,
    pager: Pager,
}

pub async fn list(visit: Visit) -> Outcome {
    let organizations = Organizations::of(&visit).await?;
    let orders = [
        ("-createdAt", "Newest"),
        ("name", "Name"),
        ("-lastUsedAt", "Last used"),
    ];
    let fields = [
        Some(Field::text("search", "Name")),
        organizations.filter(),
        Some(Field::choice("sort", "Sort by", orders)),
    ];
    let filters = Filters::new(&visit, fields.into_iter().flatten());
    let query = [
        ("search", filters.get("search")),
        ("organizationId", filters.get("organization")),
        ("sort", filters.get("sort")),
    ];
    let found = visit.list(&visit.paged(API, query)).await?;
    let (pager, keys) = (visit.pager(found.data.len(), found.meta), found.data);
    visit.page(
        "Keys",
        KeysPage {
            visit: &visit,
            organizations,
            filters,
            keys,
            pager,
        },
    )
}

#[derive(Template)]
#[template(path = "key.html")]
struct KeyPage<'a> {
    visit: &'a Visit,
    organizations: Organizations,
    key: &'a Key,
}

pub async fn show(visit: Visit, Id(id): Id) -> Outcome {
    let key: &Key = &visit.get(&format!("{API}/{id}")).await?;
    let organizations = Organizations::of(&visit).await?;
    visit.page(
        &key.name,
        KeyPage {
            visit: &visit,
            organizations,
            key,
        },
    )
}
