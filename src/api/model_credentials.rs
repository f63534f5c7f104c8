//! The routes under `/api/model-credentials`.

use http::StatusCode;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::extract::{Query, RecordId};
use super::response::{
    CreatedResult, JsonResponse, JsonResult, PlainBody, SUCCESS, Success, plain,
};
use crate::control::credentials::ModelCredentialForm;
use crate::control::credentials::model_credentials::{
    self, ModelCredentialFilter, ModelCredentialView, ValidationResult,
};
use crate::control::{FormInput, ReadAccess, WriteAccess};

pub fn routes() -> OpenApiRouter {
    OpenApiRouter::new()
        .routes(routes!(list, create))
        .routes(routes!(read, update, delete))
        .routes(routes!(validate))
}

/// List credentials, newest first
#[utoipa::path(get, path = "/api/model-credentials", tag = "model credentials",
    params(ModelCredentialFilter),
    responses((status = OK, body = PlainBody<Vec<ModelCredentialView>>)))]
async fn list(
    access: ReadAccess,
    Query(filter): Query<ModelCredentialFilter>,
) -> JsonResult<PlainBody<Vec<ModelCredentialView>>> {
    Ok(plain(model_credentials::list(&access, &filter)?))
}

/// Store a credential
#[utoipa::path(post, path = "/api/model-credentials", tag = "model credentials",
    request_body = ModelCredentialForm,
    responses((status = CREATED, body = PlainBody<ModelCredentialView>)))]
async fn create(
    access: WriteAccess,
    input: FormInput<ModelCredentialForm>,
) -> CreatedResult<PlainBody<ModelCredentialView>> {
    let created = model_credentials::create(&access, input).await?;
    Ok((StatusCode::CREATED, plain(created)))
}

/// Read a credential
#[utoipa::path(get, path = "/api/model-credentials/{id}", tag = "model credentials",
    responses((status = OK, body = PlainBody<ModelCredentialView>)))]
async fn read(
    access: ReadAccess,
    RecordId(id): RecordId,
) -> JsonResult<PlainBody<ModelCredentialView>> {
    Ok(plain(model_credentials::get(&access, id)?))
}

/// Change the fields that are given; `null` clears one
#[utoipa::path(put, path = "/api/model-credentials/{id}", tag = "model credentials",
    request_body = ModelCredentialForm,
    responses((status = OK, body = PlainBody<ModelCredentialView>)))]
async fn update(
    access: WriteAccess,
    RecordId(id): RecordId,
    input: FormInput<ModelCredentialForm>,
) -> JsonResult<PlainBody<ModelCredentialView>> {
    Ok(plain(model_credentials::update(&access, id, input).await?))
}

/// Delete a credential that no model configuration uses
#[utoipa::path(delete, path = "/api/model-credentials/{id}", tag = "model credentials",
    responses((status = OK, body = Success)))]
async fn delete(access: WriteAccess, RecordId(id): RecordId) -> JsonResult<Success> {
    model_credentials::delete(&access, id).await?;
    Ok(SUCCESS)
}

/// Validate a credential and record the result. For Anthropic this costs one output token
#[utoipa::path(post, path = "/api/model-credentials/{id}/validate", tag = "model credentials",
    responses((status = OK, body = ValidationResult)))]
async fn validate(access: ReadAccess, RecordId(id): RecordId) -> JsonResult<ValidationResult> {
    Ok(JsonResponse(
        model_credentials::validate(&access, id).await?,
    ))
}
