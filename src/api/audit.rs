//! `/api/v1/audit`

use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::access::Reader;
use super::input::Query;
use super::output::Answer;
use super::paging::{Page, Paging};
use crate::store::{AuditEntry, AuditQuery};

pub fn routes() -> OpenApiRouter {
    OpenApiRouter::new().routes(routes!(list))
}

/// List who changed what, and when
#[utoipa::path(get, path = "/api/v1/audit", tag = "audit", params(Paging),
    responses((status = OK, body = Page<AuditEntry>)))]
async fn list(session: Reader, Query(paging): Query<Paging>) -> Answer<Page<AuditEntry>> {
    let (sort_column, is_descending) = paging.sort(&AuditQuery::SORTS)?;
    let query = AuditQuery {
        organization: session.token.organization_id,
        search: &paging.search(),
        sort_column,
        is_descending,
        limit: paging.limit(),
        offset: paging.offset(),
    };
    let (entries, total) = session.store()?.audit(&query).await?;
    Ok(paging.page(entries, total))
}
