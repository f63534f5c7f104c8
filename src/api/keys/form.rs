//! What a request says of a virtual key, and the checks on it.

use std::fmt::Display;
use std::num::NonZeroU64;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use crate::api::AdminError;
use crate::api::error::Named;
use crate::api::input::{self, Body, yes};
use crate::auth::{Identity, KeyProfile, KeyRules, StoredKeys, VirtualKey};
use crate::limits::{Budget, Credits, Limits, RateLimit, Refill};
use crate::sync::CancelSignal;
use crate::types::ModelPattern;
use crate::types::UnixMicros;

const MAX_ENTRIES: usize = 1000;
const MAX_META_BYTES: usize = 64 << 10;
/// The largest whole number that JavaScript holds exactly.
const MAX_CREDITS: u64 = (1 << 53) - 1;

/// In each `allowed…` list, null is unrestricted and `[]` allows nothing.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct VirtualKeyForm {
    name: String,
    pub organization_id: Option<String>,
    /// Imports a key by its hash. Only for a system token, and only at creation.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(write_only)]
    pub key_sha256: Option<String>,
    #[serde(default = "yes")]
    enabled: bool,
    /// Unix milliseconds.
    expires: Option<i64>,
    allowed_models: Option<Vec<String>>,
    denied_models: Option<Vec<String>>,
    allowed_routes: Option<Vec<String>>,
    allowed_endpoints: Option<Vec<String>>,
    allowed_ips: Option<Vec<String>>,
    limits: Option<Limits>,
    budgets: Option<Vec<Budget>>,
    /// Request credits.
    pub remaining: Option<u64>,
    refill: Option<Refill>,
    /// The limit named `default`, which proxied requests count against too.
    ratelimit: Option<DefaultLimit>,
    ratelimits: Option<Vec<RateLimit>>,
    api_id: Option<String>,
    permissions: Option<Vec<String>>,
    owner_id: Option<String>,
    #[schema(value_type = Option<Object>)]
    meta: Option<Map<String, Value>>,
    environment: Option<String>,
    identity: Option<IdentityForm>,
}

#[derive(Clone, Copy, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct DefaultLimit {
    #[schema(value_type = u64, minimum = 1)]
    limit: NonZeroU64,
    /// In milliseconds.
    #[schema(value_type = u64, minimum = 1)]
    duration: NonZeroU64,
}

/// What is left out stays as the identity's other keys have it.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct IdentityForm {
    /// It follows from `externalId`.
    #[schema(read_only)]
    id: Option<String>,
    external_id: String,
    #[schema(value_type = Option<Object>)]
    meta: Option<Map<String, Value>>,
    ratelimits: Option<Vec<RateLimit>>,
}

impl VirtualKeyForm {
    pub fn of(key: &VirtualKey, keys: &StoredKeys) -> Self {
        let (rules, profile) = (&key.rules, &key.profile);
        let (default, named): (Vec<_>, _) = key
            .rate_limits
            .iter()
            .cloned()
            .partition(RateLimit::is_default);
        let object = |meta: &Option<Box<RawValue>>| serde_json::from_str(meta.as_ref()?.get()).ok();
        Self {
            name: key.name.to_string(),
            organization_id: Some(key.organization_id.to_string()),
            key_sha256: None,
            enabled: !rules.disabled,
            expires: rules.expires_at.map(UnixMicros::unix_ms),
            allowed_models: rules.allowed_models.as_deref().map(texts),
            denied_models: Some(texts(&rules.denied_models)),
            allowed_routes: rules.routes.as_deref().map(texts),
            allowed_endpoints: rules.endpoints.as_deref().map(texts),
            allowed_ips: rules.networks.as_deref().map(texts),
            limits: Some(key.limits),
            budgets: Some(key.budgets.to_vec()),
            remaining: key.credits.map(|credits| credits.amount),
            refill: key.credits.and_then(|credits| credits.refill),
            ratelimit: (default.first()).map(
                |&RateLimit {
                     limit, duration, ..
                 }| DefaultLimit { limit, duration },
            ),
            ratelimits: Some(named),
            api_id: Some(key.api_id().to_owned()),
            permissions: profile.permissions.clone(),
            owner_id: profile.owner_id.as_deref().map(str::to_owned),
            meta: object(&profile.meta),
            environment: profile.environment.as_deref().map(str::to_owned),
            identity: keys.identity_of(key).map(|identity| IdentityForm {
                id: Some(identity.public_id()),
                external_id: identity.name.clone(),
                meta: object(&identity.meta),
                ratelimits: Some(identity.rate_limits.clone()),
            }),
        }
    }

    /// The key as it is to be, and its identity if the `body` gives that.
    pub fn applied_to(
        self,
        old: &VirtualKey,
        body: &Body,
        keys: &StoredKeys,
    ) -> Result<(VirtualKey, Option<Identity>), AdminError> {
        let now = UnixMicros::now();
        let identity = self
            .identity
            .as_ref()
            .map(|form| form.applied(old, keys, now))
            .transpose()?;
        let budgets = self.budgets.clone().unwrap_or_default();
        Budget::check_all(&budgets).named("budgets")?;
        let key = VirtualKey {
            name: input::name(&self.name)?.into(),
            rules: self.rules()?,
            limits: self.limits.unwrap_or_default(),
            budgets: budgets.into(),
            credits: self.credits(old.credits, body, now)?,
            rate_limits: self.rate_limits(body)?,
            profile: KeyProfile {
                api_id: label("apiId", &self.api_id)?.filter(|id| &**id != VirtualKey::GATEWAY_API),
                permissions: parsed("permissions", &self.permissions, |text| {
                    check_label(text).map(str::to_owned)
                })?,
                owner_id: label("ownerId", &self.owner_id)?,
                meta: meta("meta", &self.meta)?,
                environment: label("environment", &self.environment)?,
                identity_id: identity.as_ref().map(|identity| identity.id),
            },
            updated_at: now,
            // A latch that has been tripped stays so.
            cancel: if old.rules.disabled {
                CancelSignal::default()
            } else {
                old.cancel.clone()
            },
            ..old.clone()
        };
        Ok((key, identity.filter(|_| body.has("identity"))))
    }

    fn rules(&self) -> Result<KeyRules, AdminError> {
        let expiry = |ms| UnixMicros::from_unix_ms(ms).ok_or("must be a time in Unix milliseconds");
        Ok(KeyRules {
            disabled: !self.enabled,
            expires_at: self.expires.map(expiry).transpose().named("expires")?,
            routes: allowlist("allowedRoutes", &self.allowed_routes)?,
            endpoints: allowlist("allowedEndpoints", &self.allowed_endpoints)?,
            networks: allowlist("allowedIps", &self.allowed_ips)?,
            ..rules_on_models(&self.allowed_models, &self.denied_models)?
        })
    }

    /// The balance starts anew only if the `body` gives `remaining`.
    fn credits(
        &self,
        old: Option<Credits>,
        body: &Body,
        now: UnixMicros,
    ) -> Result<Option<Credits>, AdminError> {
        let refill = self
            .refill
            .filter(|_| self.remaining.is_some() || body.has("refill"));
        let refill_amount = refill.map(|refill| refill.amount);
        for (field, amount) in [
            ("remaining", self.remaining),
            ("refill.amount", refill_amount),
        ] {
            if amount > Some(MAX_CREDITS) {
                return Err(AdminError::field(
                    field,
                    format_args!("can be at most {MAX_CREDITS}"),
                ));
            }
        }
        let set_at = match old {
            Some(old) if !body.has("remaining") => old.set_at,
            _ => now.max(UnixMicros(old.map_or(0, |old| old.set_at.0 + 1))),
        };
        Ok((self.remaining.or(refill_amount)).map(|amount| Credits {
            amount,
            set_at,
            refill,
        }))
    }

    fn rate_limits(&self, body: &Body) -> Result<Vec<RateLimit>, AdminError> {
        let mut limits = self.ratelimits.clone().unwrap_or_default();
        let is_replaced = limits.iter().any(RateLimit::is_default) && !body.has("ratelimit");
        if let Some(DefaultLimit { limit, duration }) = self.ratelimit.filter(|_| !is_replaced) {
            let default = RateLimit {
                name: RateLimit::DEFAULT_NAME.into(),
                limit,
                duration,
            };
            default.check().named("ratelimit")?;
            limits.push(default);
        }
        RateLimit::check_all(&limits)
            .named("ratelimits")
            .map(|()| limits)
    }
}

impl IdentityForm {
    fn applied(
        &self,
        key: &VirtualKey,
        keys: &StoredKeys,
        now: UnixMicros,
    ) -> Result<Identity, AdminError> {
        let external_id = check_label(&self.external_id).named("identity.externalId")?;
        let id = Identity::id_for(key.organization_id, external_id);
        let old = keys.identity(id);
        let old = old.as_deref();
        let rate_limits = self.ratelimits.as_ref().or(old.map(|old| &old.rate_limits));
        let rate_limits = rate_limits.cloned().unwrap_or_default();
        RateLimit::check_all(&rate_limits).named("identity.ratelimits")?;
        Ok(Identity {
            id,
            organization_id: key.organization_id,
            name: external_id.to_owned(),
            meta: meta("identity.meta", &self.meta)?.or_else(|| old?.meta.clone()),
            rate_limits,
            created_at: old.map_or(now, |old| old.created_at),
        })
    }
}

pub fn rules_on_models(
    allowed: &Option<Vec<String>>,
    denied: &Option<Vec<String>>,
) -> Result<KeyRules, AdminError> {
    let denial = |text: &str| {
        let pattern: ModelPattern = text.parse()?;
        Ok::<_, String>(pattern.check_is_one().map(|()| pattern)?)
    };
    Ok(KeyRules {
        allowed_models: parsed("allowedModels", allowed, str::parse)?.map(Box::from),
        denied_models: parsed("deniedModels", denied, denial)?.map_or_else(Box::default, Box::from),
        ..KeyRules::default()
    })
}

fn texts<T: ToString>(items: &[T]) -> Vec<String> {
    items.iter().map(T::to_string).collect()
}

fn parsed<T, E: Display>(
    field: &str,
    list: &Option<Vec<String>>,
    parse: impl Fn(&str) -> Result<T, E>,
) -> Result<Option<Vec<T>>, AdminError> {
    let Some(list) = list else { return Ok(None) };
    if list.len() > MAX_ENTRIES {
        return Err(AdminError::field(field, "can have at most 1,000 entries"));
    }
    let entry = |(index, text): (usize, &String)| {
        parse(text).map_err(|flaw| AdminError::bad_request(format!("`{field}[{index}]`: {flaw}.")))
    };
    list.iter()
        .enumerate()
        .map(entry)
        .collect::<Result<_, _>>()
        .map(Some)
}

/// As in the file, `*` among them is unrestricted.
fn allowlist<T: FromStr<Err: Display>>(
    field: &str,
    list: &Option<Vec<String>>,
) -> Result<Option<Vec<T>>, AdminError> {
    let entry = |text: &str| {
        (text.trim() != "*")
            .then(|| text.trim().parse())
            .transpose()
    };
    Ok(parsed(field, list, entry)?.and_then(|entries| entries.into_iter().collect()))
}

fn check_label(text: &str) -> Result<&str, &'static str> {
    let is_label = (1..=512).contains(&text.len()) && !text.contains(char::is_control);
    is_label
        .then_some(text)
        .ok_or("must be one line of 1 to 512 bytes")
}

fn label(field: &str, text: &Option<String>) -> Result<Option<Box<str>>, AdminError> {
    let checked = text.as_deref().map(check_label).transpose();
    Ok(checked.named(field)?.map(Box::from))
}

fn meta(
    field: &str,
    object: &Option<Map<String, Value>>,
) -> Result<Option<Box<RawValue>>, AdminError> {
    let text = object.as_ref().map(to_raw_value).transpose().named(field)?;
    match text {
        Some(text) if text.get().len() > MAX_META_BYTES => {
            Err(AdminError::field(field, "is over 64 KiB"))
        }
        text => Ok(text),
    }
}
