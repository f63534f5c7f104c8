//! `/api/v1/ai/virtual-keys/matches`

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::form::rules_on_models;
use crate::api::access::Reader;
use crate::api::input::Body;
use crate::api::output::{Answer, One, one};
use crate::providers::Target;

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct ModelLists {
    organization_id: Option<String>,
    allowed_models: Option<Vec<String>>,
    denied_models: Option<Vec<String>>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = ModelMatches)]
pub struct Matches {
    models: BTreeSet<String>,
    /// How many a key with no lists would see.
    listed: usize,
}

/// List the models that a key with these lists would see in /v1/models
#[utoipa::path(post, path = "/api/v1/ai/virtual-keys/matches", tag = "virtual keys",
    request_body = ModelLists, responses((status = OK, body = One<Matches>)))]
pub async fn matching_models(session: Reader, body: Body) -> Answer<One<Matches>> {
    let (lists, view) = (body.read::<ModelLists>()?, session.gateway.snapshot());
    let rules = rules_on_models(&lists.allowed_models, &lists.denied_models)?;
    let organization = session.organization(&view, lists.organization_id.as_deref())?;
    let all = view
        .providers
        .for_tenant(organization.tenant())
        .models()
        .await;
    let names = |is_wanted: &dyn Fn(&Target) -> bool| {
        let wanted = all.iter().filter(|(target, _)| is_wanted(target));
        BTreeSet::from_iter(wanted.map(|(target, _)| target.requested().to_owned()))
    };
    Ok(one(Matches {
        models: names(&|target| rules.allow_model(target)),
        listed: names(&|_| true).len(),
    }))
}
