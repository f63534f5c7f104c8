//! `GET /v1/models`: what the caller may call, in the shape that its client expects.

use std::collections::HashSet;

use http::StatusCode;
use percent_encoding::percent_decode_str;
use serde_json::Value;

use super::reply::{self, Reply};
use super::{Exchange, Outcome};
use crate::auth::Principal;
use crate::protocols::inbound::Protocol;
use crate::providers::{ListedModel, Target};
use crate::routing::AUTO;
use crate::types::ApiError;

pub async fn list(exchange: &Exchange, caller: &Principal) -> Reply {
    let envelope = exchange.envelope();
    let models = callable(exchange, caller).await;
    let models = models.map(|model| entry_of(envelope, &model));
    let data: Vec<_> = auto(exchange).into_iter().chain(models).collect();
    let list = envelope.model_list(data);
    reply::json(StatusCode::OK, &list)
}

/// A model that the key may not use is not found, as in the list.
pub async fn one(exchange: &Exchange, caller: &Principal, encoded_id: &str) -> Outcome {
    let id = percent_decode_str(encoded_id).decode_utf8_lossy();
    if let Some(auto) = auto(exchange).filter(|_| id == AUTO) {
        return Ok(reply::json(StatusCode::OK, &auto));
    }
    let mut models = callable(exchange, caller).await;
    let is_it =
        |it: &Target| it.requested() == id || it.names().aliases.is_none() && it.qualified() == id;
    match models.find(|(target, _)| is_it(target)) {
        Some(model) => Ok(reply::json(
            StatusCode::OK,
            &entry_of(exchange.envelope(), &model),
        )),
        None => Err(ApiError::ModelNotFound {
            model: id.chars().take(512).collect(),
            advice: "GET /v1/models lists those that this key may use.".into(),
        }),
    }
}

async fn callable(
    exchange: &Exchange,
    caller: &Principal,
) -> impl Iterator<Item = (Target, ListedModel)> {
    let models = exchange.providers(caller).models().await.into_iter();
    let mut names = HashSet::<_>::from_iter(exchange.view.router.iter().map(|_| AUTO.to_owned()));
    (models.filter(|(target, _)| caller.check_model(target).is_ok()))
        .filter(move |(target, _)| names.insert(target.requested().to_owned()))
}

fn auto(exchange: &Exchange) -> Option<Value> {
    let (envelope, model) = (exchange.envelope(), ListedModel::named(AUTO));
    (exchange.view.router.as_ref()).map(|_| entry(envelope, AUTO, "llm-gateway", &model))
}

fn entry_of(envelope: &'static dyn Protocol, (target, model): &(Target, ListedModel)) -> Value {
    entry(
        envelope,
        target.requested(),
        target.provider().name(),
        model,
    )
}

fn entry(envelope: &'static dyn Protocol, id: &str, owner: &str, model: &ListedModel) -> Value {
    envelope.model_entry(&crate::protocols::inbound::ModelEntry {
        id,
        owner,
        display_name: model.display_name.as_deref(),
        created: model.created,
    })
}
