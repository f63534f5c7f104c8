//! `POST /v1/keys.verifyKey`. Its credential is in its body, and its answers are Unkey's.

use http::StatusCode;
use serde::Serialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::match_route::expect;
use super::reply::{self, Reply};
use super::scan::read_body;
use super::{Exchange, Next, Outcome};
use crate::auth::Scope;
use crate::auth::verify::{self, LimitState, NOT_FOUND, Presented, Request, VALID, Verdict};
use crate::auth::{Identity, VirtualKey};
use crate::types::UnixMicros;
use crate::{api, secret};

const ROUTE: &str = "/keys.verifyKey";
const MAX_BODY_BYTES: usize = 64 << 10;

struct Refusal(StatusCode, String);

pub async fn verify_key(exchange: Box<Exchange>, next: impl Next<Box<Exchange>>) -> Outcome {
    if exchange.route() == ROUTE {
        expect(&exchange, ROUTE, "POST")?;
        // Boxed, so that a proxied request does not carry room for it.
        return Ok(Box::pin(answer(exchange)).await);
    }
    next.run(exchange).await
}

async fn answer(mut exchange: Box<Exchange>) -> Reply {
    decide(&mut exchange)
        .await
        .unwrap_or_else(|Refusal(status, message)| {
            let code = match status {
                StatusCode::UNAUTHORIZED => "UNAUTHORIZED",
                StatusCode::FORBIDDEN => "FORBIDDEN",
                StatusCode::SERVICE_UNAVAILABLE => "INTERNAL_SERVER_ERROR",
                _ => "BAD_REQUEST",
            };
            let error = json!({
                "code": code,
                "message": secret::mask_own(&message),
                "docs": "docs/guides/verify-key.md",
                "requestId": exchange.record.id.as_str(),
            });
            reply::json(status, &json!({"error": error}))
        })
}

async fn decide(exchange: &mut Exchange) -> Result<Reply, Refusal> {
    let bad_request = |message| Refusal(StatusCode::BAD_REQUEST, message);
    let confinement = confinement(exchange)?;
    let body = read_body(exchange, MAX_BODY_BYTES).await;
    let body = body.map_err(|error| Refusal(error.status(), error.to_string()))?;
    let request = Request::parse(&body).map_err(bad_request)?;

    // A body can be held back until after its key has been revoked.
    exchange.view = exchange.gateway.snapshot();
    let (gateway, now) = (exchange.gateway, UnixMicros::now());
    let key = (exchange
        .view
        .keys()
        .with_secret(request.key.as_bytes(), now))
    .filter(|key| confinement.is_none_or(|only| only == key.organization_id));
    let identity = key
        .as_ref()
        .and_then(|key| gateway.snapshot().stored_keys.identity_of(key));
    let mut verdict = Verdict::without_meters(NOT_FOUND);
    if let Some(key) = &key {
        let presented = Presented {
            key,
            organization: exchange.note_key(key),
            identity: identity.as_deref(),
            address: exchange.client,
        };
        verdict = verify::verify(&request, presented, gateway.limiter, now)
            .await
            .map_err(|error| Refusal(error.status(), error.to_string()))?;
        if verdict.remaining.is_none() && key.credits.is_some() {
            gateway.refresher.counters(&[key.id]).await;
        }
        let credits_left = || {
            Some(
                gateway
                    .limiter
                    .local
                    .credits_left(key.id, key.credits.as_ref()?, now),
            )
        };
        verdict.remaining = verdict.remaining.or_else(credits_left);
    }
    if let Some(journal) = gateway.storage.map(|it| &it.flusher.buffer) {
        journal.record_verification(key.as_ref(), verdict.code, request.tags(), now);
    }
    exchange.record.facts().error = Some(verdict.code).filter(|code| *code != VALID);
    let answer = Answer {
        valid: verdict.code == VALID,
        code: verdict.code,
        key: key
            .as_ref()
            .map(|key| Known::of(key, identity.as_deref(), verdict)),
        request_id: exchange.record.id.as_str(),
    };
    let answer = serde_json::to_string(&answer).expect("its keys are text");
    Ok(reply::text(StatusCode::OK, "application/json", answer))
}

/// The organization whose keys alone the caller may check, if there is one.
fn confinement(exchange: &Exchange) -> Result<Option<uuid::Uuid>, Refusal> {
    if !exchange.view.config.verify_needs_token {
        return Ok(None);
    }
    let refusal = |status| {
        Refusal(
            status,
            "Send an admin token that may read, as `Authorization: Bearer TOKEN`.".into(),
        )
    };
    let token = api::authenticate(exchange.gateway, &exchange.head)
        .map_err(|_| refusal(StatusCode::UNAUTHORIZED))?;
    (token
        .scopes
        .contains(&Scope::Read)
        .then_some(token.organization_id))
    .ok_or_else(|| refusal(StatusCode::FORBIDDEN))
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Answer<'a> {
    valid: bool,
    code: &'static str,
    #[serde(flatten)]
    key: Option<Known<'a>>,
    request_id: &'a str,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Known<'a> {
    key_id: String,
    name: &'a str,
    enabled: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    owner_id: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    meta: Option<&'a RawValue>,
    #[serde(skip_serializing_if = "Option::is_none")]
    expires: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    environment: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    permissions: Option<&'a [String]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    identity: Option<KnownIdentity<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    remaining: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ratelimit: Option<LimitState>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct KnownIdentity<'a> {
    id: String,
    external_id: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    meta: Option<&'a RawValue>,
}

impl<'a> Known<'a> {
    fn of(key: &'a VirtualKey, identity: Option<&'a Identity>, verdict: Verdict) -> Self {
        let profile = &key.profile;
        Self {
            key_id: VirtualKey::public_id(key.id),
            name: &key.name,
            enabled: !key.rules.disabled,
            owner_id: profile.owner_id.as_deref(),
            meta: profile.meta.as_deref(),
            expires: key.rules.expires_at.map(UnixMicros::unix_ms),
            environment: profile.environment.as_deref(),
            permissions: profile.permissions.as_deref(),
            identity: identity.map(|identity| KnownIdentity {
                id: identity.public_id(),
                external_id: &identity.name,
                meta: identity.meta.as_deref(),
            }),
            remaining: verdict.remaining,
            ratelimit: verdict.rate_limit,
        }
    }
}
