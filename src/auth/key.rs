//! A virtual key, from the file or the store.
//!
//! The serde form of these types is the store's format. Fields may be added with a default, and
//! never renamed.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use uuid::Uuid;

use super::{Network, RoutePattern};
use crate::auth::{CancelReason, Organization, id_from_name};
use crate::limits::{Budget, Credits, Level, LimitSubject, Limits, RateLimit};
use crate::providers::Target;
use crate::secret::{Digest, KEY_PREFIX, masked};
use crate::sync::CancelSignal;
use crate::types::ApiKind;
use crate::types::ModelPattern;
use crate::types::{LastUse, UnixMicros};

#[derive(Clone, Serialize, Deserialize)]
pub struct VirtualKey {
    /// Spend, counters and history belong to this, and not to the secret.
    pub id: Uuid,
    /// Empty for the anonymous caller under open access.
    pub name: Arc<str>,
    pub organization_id: Uuid,
    pub digest: Digest,
    /// The secret before the last rotation, and until when it works.
    pub retired: Option<(Digest, UnixMicros)>,
    pub masked: Box<str>,
    pub rules: KeyRules,
    pub limits: Limits,
    pub budgets: Box<[Budget]>,
    pub credits: Option<Credits>,
    pub rate_limits: Vec<RateLimit>,
    pub profile: KeyProfile,
    pub created_at: UnixMicros,
    pub updated_at: UnixMicros,
    #[serde(skip)]
    pub is_in_file: bool,
    #[serde(skip)]
    pub last_use: Arc<LastUse>,
    /// Ends its open streams.
    #[serde(skip)]
    pub cancel: CancelSignal<CancelReason>,
}

/// In each list, `None` is unrestricted and an empty one allows nothing.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct KeyRules {
    pub disabled: bool,
    pub expires_at: Option<UnixMicros>,
    pub allowed_models: Option<Box<[ModelPattern]>>,
    pub denied_models: Box<[ModelPattern]>,
    pub routes: Option<Vec<RoutePattern>>,
    pub endpoints: Option<Vec<ApiKind>>,
    pub networks: Option<Vec<Network>>,
}

/// What other services learn of a key from `keys.verifyKey`.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct KeyProfile {
    /// `None` is the gateway's own.
    pub api_id: Option<Box<str>>,
    pub permissions: Option<Vec<String>>,
    pub owner_id: Option<Box<str>>,
    pub meta: Option<Box<RawValue>>,
    pub environment: Option<Box<str>>,
    pub identity_id: Option<Uuid>,
}

/// Someone who holds several keys of one organization, and has limits across them.
#[derive(Clone, Serialize, Deserialize)]
pub struct Identity {
    pub id: Uuid,
    pub organization_id: Uuid,
    /// Its external id.
    pub name: String,
    pub meta: Option<Box<RawValue>>,
    pub rate_limits: Vec<RateLimit>,
    pub created_at: UnixMicros,
}

impl Identity {
    /// Keys that name the same `external_id` so come to share one.
    pub fn id_for(organization: Uuid, external_id: &str) -> Uuid {
        id_from_name("identity", &format!("{organization}:{external_id}"))
    }

    pub fn public_id(&self) -> String {
        format!("id_{}", self.id.simple())
    }
}

impl VirtualKey {
    /// The API of the proxy.
    pub const GATEWAY_API: &str = "api_gateway";

    /// One with no restriction.
    pub fn new(id: Uuid, name: &str, digest: Digest) -> Self {
        let now = UnixMicros::now();
        Self {
            id,
            name: name.into(),
            organization_id: Organization::DEFAULT_ID,
            digest,
            retired: None,
            masked: "...".into(),
            rules: KeyRules::default(),
            limits: Limits::default(),
            budgets: Box::default(),
            credits: None,
            rate_limits: Vec::new(),
            profile: KeyProfile::default(),
            created_at: now,
            updated_at: now,
            is_in_file: false,
            last_use: Arc::default(),
            cancel: CancelSignal::default(),
        }
    }

    /// It follows from the name, so the key's history outlasts a change of secret.
    pub fn id_in_file(name: &str) -> Uuid {
        id_from_name("key", name)
    }

    pub fn in_file(name: &str, digest: Digest) -> Self {
        Self {
            is_in_file: true,
            ..Self::new(Self::id_in_file(name), name, digest)
        }
    }

    pub fn public_id(id: Uuid) -> String {
        format!("key_{}", id.simple())
    }

    /// Another system's key has no public prefix, so less of it is shown.
    pub fn mask(secret: &str) -> Box<str> {
        let start = if secret.starts_with(KEY_PREFIX) {
            KEY_PREFIX.len()
        } else {
            0
        };
        masked(if secret.len() < 32 { "" } else { secret }, start).into()
    }

    /// Whether the secret that it had as `earlier` still works, if only for a while.
    pub fn honours_secret_of(&self, earlier: &Self) -> bool {
        self.digest == earlier.digest || self.retired.is_some_and(|(it, _)| it == earlier.digest)
    }

    pub fn api_id(&self) -> &str {
        self.profile.api_id.as_deref().unwrap_or(Self::GATEWAY_API)
    }

    pub fn limit_subject(&self) -> LimitSubject {
        LimitSubject {
            level: Level::Key,
            id: self.id,
            budgets: self.budgets.to_vec(),
            credits: self.credits,
        }
    }

    /// Its name in metrics and logs.
    pub fn label(&self, organization: Option<&Organization>) -> Arc<str> {
        match organization.filter(|it| it.id != Organization::DEFAULT_ID) {
            Some(organization) => format!("{}/{}", organization.name, self.name).into(),
            None => self.name.clone(),
        }
    }
}

/// What a key's lists say of a model.
pub enum ModelVerdict<'a> {
    /// By this pattern, unless there is no list.
    Admitted(Option<&'a ModelPattern>),
    NotListed,
    Denied(&'a ModelPattern),
}

impl KeyRules {
    pub fn rule_on(&self, target: &Target) -> ModelVerdict<'_> {
        if let Some(denial) = self
            .denied_models
            .iter()
            .find(|it| it.covers(target.names()))
        {
            return ModelVerdict::Denied(denial);
        }
        let Some(allowed) = &self.allowed_models else {
            return ModelVerdict::Admitted(None);
        };
        let admits = |pattern: &&ModelPattern| {
            pattern.admits(target.qualified(), target.is_default_home())
                || target.alias().is_some_and(|it| pattern.admits_alias(it))
        };
        (allowed.iter().find(admits)).map_or(ModelVerdict::NotListed, |it| {
            ModelVerdict::Admitted(Some(it))
        })
    }

    pub fn allow_model(&self, target: &Target) -> bool {
        matches!(self.rule_on(target), ModelVerdict::Admitted(_))
    }

    pub fn allow_every_model(&self) -> bool {
        (self.allowed_models.as_ref()).is_none_or(|all| all.iter().any(ModelPattern::is_everything))
            && self.denied_models.is_empty()
    }
}
