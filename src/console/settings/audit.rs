//! The audit log.

use askama::Template;
use serde::Deserialize;

use crate::console::figures::Time;
use crate::console::filters::Filters;
use crate::console::form::Field;
use crate::console::page::Outcome;
use crate::console::pager::Pager;
use crate::console::visit::Visit;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Entry {
    created_at: Time,
    actor: String,
    action: String,
    resource_type: String,
    resource_name: String,
    fields: Vec<String>,
}

#[derive(Template)]
#[template(path = "audit.html")]
struct AuditPage {
    filters: Filters,
    entries: Vec<Entry>,
    pager: Pager,
}

pub async fn list(visit: Visit) -> Outcome {
    let filters = Filters::new(&visit, [Field::text("search", "Name of what was changed")]);
    let found = visit
        .list(&visit.paged("/api/v1/audit", [("search", filters.get("search"))]))
        .await?;
    let (pager, entries) = (visit.pager(found.data.len(), found.meta), found.data);
    visit.page(
        "Audit log",
        AuditPage {
            filters,
            entries,
            pager,
        },
    )
}
