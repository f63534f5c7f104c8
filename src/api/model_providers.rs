//! Lists providers, at `/api/model-providers` and `/api/v1/ai/providers`.

use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::response::{JsonResult, PlainBody, V1Body, plain, v1};
use crate::control::ReadAccess;
use crate::control::model_providers::{self, ModelProvider};
use crate::providers::ProviderStatus;

pub fn routes() -> OpenApiRouter {
    OpenApiRouter::new()
        .routes(routes!(list))
        .routes(routes!(statuses))
}

/// List the providers that a credential can be for
#[utoipa::path(get, path = "/api/model-providers", tag = "model providers",
    responses((status = OK, body = PlainBody<Vec<ModelProvider>>)))]
async fn list(access: ReadAccess) -> JsonResult<PlainBody<Vec<ModelProvider>>> {
    Ok(plain(model_providers::list(&access)))
}

/// List the providers that can serve, and what is wrong with them
#[utoipa::path(get, path = "/api/v1/ai/providers", tag = "model providers",
    responses((status = OK, body = V1Body<Vec<ProviderStatus>>)))]
async fn statuses(access: ReadAccess) -> JsonResult<V1Body<Vec<ProviderStatus>>> {
    Ok(v1(model_providers::statuses(&access)?))
}
