//! The routes under `/api/model-configurations`.

use http::StatusCode;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::extract::{Query, RecordId};
use super::response::{CreatedResult, JsonResult, PlainBody, SUCCESS, Success, plain};
use crate::control::configurations::{
    self, ModelConfigurationFilter, ModelConfigurationForm, ModelConfigurationView,
};
use crate::control::{FormInput, ReadAccess, WriteAccess};

pub fn routes() -> OpenApiRouter {
    OpenApiRouter::new()
        .routes(routes!(list, create))
        .routes(routes!(read, update, delete))
}

/// List model configurations, in the order in which they are tried
#[utoipa::path(get, path = "/api/model-configurations", tag = "model configurations",
    params(ModelConfigurationFilter),
    responses((status = OK, body = PlainBody<Vec<ModelConfigurationView>>)))]
async fn list(
    access: ReadAccess,
    Query(filter): Query<ModelConfigurationFilter>,
) -> JsonResult<PlainBody<Vec<ModelConfigurationView>>> {
    Ok(plain(configurations::list(&access, &filter)?))
}

/// Create a model configuration
#[utoipa::path(post, path = "/api/model-configurations", tag = "model configurations",
    request_body = ModelConfigurationForm,
    responses((status = CREATED, body = PlainBody<ModelConfigurationView>)))]
async fn create(
    access: WriteAccess,
    input: FormInput<ModelConfigurationForm>,
) -> CreatedResult<PlainBody<ModelConfigurationView>> {
    let created = configurations::create(&access, input).await?;
    Ok((StatusCode::CREATED, plain(created)))
}

/// Read a model configuration
#[utoipa::path(get, path = "/api/model-configurations/{id}", tag = "model configurations",
    responses((status = OK, body = PlainBody<ModelConfigurationView>)))]
async fn read(
    access: ReadAccess,
    RecordId(id): RecordId,
) -> JsonResult<PlainBody<ModelConfigurationView>> {
    Ok(plain(configurations::get(&access, id)?))
}

/// Change the fields that are given; `null` clears one
#[utoipa::path(put, path = "/api/model-configurations/{id}", tag = "model configurations",
    request_body = ModelConfigurationForm,
    responses((status = OK, body = PlainBody<ModelConfigurationView>)))]
async fn update(
    access: WriteAccess,
    RecordId(id): RecordId,
    input: FormInput<ModelConfigurationForm>,
) -> JsonResult<PlainBody<ModelConfigurationView>> {
    Ok(plain(configurations::update(&access, id, input).await?))
}

/// Delete a model configuration
#[utoipa::path(delete, path = "/api/model-configurations/{id}", tag = "model configurations",
    responses((status = OK, body = Success)))]
async fn delete(access: WriteAccess, RecordId(id): RecordId) -> JsonResult<Success> {
    configurations::delete(&access, id).await?;
    Ok(SUCCESS)
}
