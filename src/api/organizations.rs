//! The routes under `/api/v1/organizations`.

use http::StatusCode;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::AdminError;
use super::extract::{Query, RecordId};
use super::response::{CreatedResult, JsonResult, PageBody, V1Body, page, v1};
use crate::control::organizations::{self, OrganizationForm, OrganizationView};
use crate::control::{FormInput, Paging, ReadAccess, WriteAccess};

pub fn routes() -> OpenApiRouter {
    OpenApiRouter::new()
        .routes(routes!(list, create))
        .routes(routes!(read, update, delete))
}

/// List organizations
#[utoipa::path(get, path = "/api/v1/organizations", tag = "organizations",
    params(Paging), responses((status = OK, body = PageBody<OrganizationView>)))]
async fn list(
    access: ReadAccess,
    Query(paging): Query<Paging>,
) -> JsonResult<PageBody<OrganizationView>> {
    Ok(page(organizations::list(&access, &paging).await?))
}

/// Create an organization
#[utoipa::path(post, path = "/api/v1/organizations", tag = "organizations",
    request_body = OrganizationForm,
    responses((status = CREATED, body = V1Body<OrganizationView>)))]
async fn create(
    access: WriteAccess,
    input: FormInput<OrganizationForm>,
) -> CreatedResult<V1Body<OrganizationView>> {
    let created = organizations::create(&access, input).await?;
    Ok((StatusCode::CREATED, v1(created)))
}

/// Read an organization
#[utoipa::path(get, path = "/api/v1/organizations/{id}", tag = "organizations",
    responses((status = OK, body = V1Body<OrganizationView>)))]
async fn read(access: ReadAccess, RecordId(id): RecordId) -> JsonResult<V1Body<OrganizationView>> {
    Ok(v1(organizations::get(&access, id).await?))
}

/// Change the fields that are given
#[utoipa::path(put, path = "/api/v1/organizations/{id}", tag = "organizations",
    request_body = OrganizationForm, responses((status = OK, body = V1Body<OrganizationView>)))]
async fn update(
    access: WriteAccess,
    RecordId(id): RecordId,
    input: FormInput<OrganizationForm>,
) -> JsonResult<V1Body<OrganizationView>> {
    Ok(v1(organizations::update(&access, id, input).await?))
}

/// Delete an organization that owns nothing but admin tokens, which go with it
#[utoipa::path(delete, path = "/api/v1/organizations/{id}", tag = "organizations",
    responses((status = NO_CONTENT)))]
async fn delete(access: WriteAccess, RecordId(id): RecordId) -> Result<StatusCode, AdminError> {
    organizations::delete(&access, id).await?;
    Ok(StatusCode::NO_CONTENT)
}
