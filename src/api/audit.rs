//! Serves the audit log at `/api/v1/audit`.

use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::extract::Query;
use super::response::{JsonResult, PageBody, page};
use crate::control::{Paging, ReadAccess, audit};
use crate::store::AuditEntry;

pub fn routes() -> OpenApiRouter {
    OpenApiRouter::new().routes(routes!(list))
}

/// List who changed what, and when
#[utoipa::path(get, path = "/api/v1/audit", tag = "audit",
    params(Paging), responses((status = OK, body = PageBody<AuditEntry>)))]
async fn list(
    access: ReadAccess,
    Query(paging): Query<Paging>,
) -> JsonResult<PageBody<AuditEntry>> {
    Ok(page(audit::list(&access, &paging).await?))
}
