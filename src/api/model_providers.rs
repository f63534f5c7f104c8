//! `/api/model-providers`: the catalog, and the file's providers that have names of their own. And
//! `/api/v1/ai/providers`: those that serve.

use std::sync::Arc;

use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::AdminError;
use super::access::Reader;
use super::output::{Answer, Data, One, data, one};
use crate::auth::id_from_name;
use crate::protocols::Dialect;
use crate::providers::{ProviderSpec, ProviderStatus, ProviderType};
use crate::state::Snapshot;

pub fn routes() -> OpenApiRouter {
    OpenApiRouter::new()
        .routes(routes!(list))
        .routes(routes!(statuses))
}

#[derive(Clone, Copy, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum AuthType {
    ApiKey,
    Iam,
    ServiceAccount,
}

impl AuthType {
    pub fn usual_for(provider: &str) -> Self {
        match provider {
            "bedrock" => Self::Iam,
            "vertexai" => Self::ServiceAccount,
            _ => Self::ApiKey,
        }
    }
}

#[derive(Serialize, ToSchema)]
pub struct ProviderSummary {
    /// The same on every gateway.
    pub id: Uuid,
    slug: String,
    name: String,
}

impl ProviderSummary {
    pub fn of(slug: &str) -> Self {
        Self {
            id: provider_id(slug),
            slug: slug.to_owned(),
            name: ProviderType::find(slug)
                .map_or(slug, |kind| &kind.name)
                .to_owned(),
        }
    }
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct ModelProvider {
    #[serde(flatten)]
    summary: ProviderSummary,
    auth_type: AuthType,
    /// `openai`, `anthropic`, `gemini` or `bedrock`.
    api_format: &'static str,
    /// The catalog's.
    base_url: Option<String>,
}

/// List the providers that a credential can be for
#[utoipa::path(get, path = "/api/model-providers", tag = "model providers",
    responses((status = OK, body = Data<Vec<ModelProvider>>)))]
async fn list(session: Reader) -> Answer<Data<Vec<ModelProvider>>> {
    let show = |(slug, kind): (&str, &ProviderType)| ModelProvider {
        summary: ProviderSummary::of(slug),
        auth_type: AuthType::usual_for(&kind.id),
        api_format: match kind.dialects[0] {
            Dialect::Chat | Dialect::Responses => "openai",
            Dialect::Messages => "anthropic",
            Dialect::Gemini => "gemini",
            Dialect::Converse => "bedrock",
        },
        base_url: kind.base_url.clone().filter(|_| kind.id == slug),
    };
    Ok(data(slugs(&session.gateway.snapshot()).map(show).collect()))
}

/// List the providers that can serve, and what is wrong with them
#[utoipa::path(get, path = "/api/v1/ai/providers", tag = "model providers",
    responses((status = OK, body = One<Vec<ProviderStatus>>)))]
async fn statuses(session: Reader) -> Answer<One<Vec<ProviderStatus>>> {
    let view = session.gateway.snapshot();
    let own = (!session.token.is_system()).then(|| session.organization(&view, None));
    Ok(one(view
        .providers
        .statuses(own.transpose()?.map(|it| it.tenant()))))
}

/// The provider that a body's `field` names, by slug or by id.
pub fn find(
    view: &Snapshot,
    field: &str,
    slug_or_id: &str,
) -> Result<Arc<ProviderSpec>, AdminError> {
    let by_id = || {
        let id: Uuid = slug_or_id.parse().ok()?;
        view.provider_spec(slugs(view).find(|(slug, _)| provider_id(slug) == id)?.0)
    };
    let complaint = "is not a known provider; GET /api/model-providers lists them";
    (view.provider_spec(slug_or_id).or_else(by_id))
        .ok_or_else(|| AdminError::field(field, complaint))
}

/// Whether `slug_or_id` names the provider `slug`, which may have left the file since.
pub fn names(slug_or_id: &str, slug: &str) -> bool {
    let canonical = |name| ProviderType::find(name).map_or(name, |kind| &kind.id);
    canonical(slug_or_id) == canonical(slug) || slug_or_id.parse() == Ok(provider_id(slug))
}

fn slugs(view: &Snapshot) -> impl Iterator<Item = (&str, &ProviderType)> {
    let own =
        (view.config.providers.iter()).filter(|site| ProviderType::find(&site.name).is_none());
    let catalog = ProviderType::all()
        .iter()
        .map(|kind| (kind.id.as_str(), kind));
    catalog.chain(own.map(|site| (&*site.name, site.provider_type)))
}

fn provider_id(slug: &str) -> Uuid {
    id_from_name(
        "provider",
        ProviderType::find(slug).map_or(slug, |kind| &kind.id),
    )
}
