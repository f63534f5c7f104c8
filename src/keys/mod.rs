//! Virtual keys, and the decision whether one may do what it asks.
//!
//! The decision leaves proof: only [`VirtualKey::admit`] makes a [`Caller`], only
//! [`Caller::authorize`] makes a [`Permit`], and nothing reaches a provider without one.

mod models;
mod networks;
mod ring;

use std::net::IpAddr;
use std::sync::Arc;

use jiff::Timestamp;

pub use models::ModelRules;
pub use networks::Network;
pub use ring::KeyRing;

use crate::endpoint::Endpoint;
use crate::error::ApiError;
use crate::providers::Target;
use crate::sync::Latch;

pub struct VirtualKey {
    /// Empty for the anonymous caller under open access.
    pub name: Arc<str>,
    pub rules: Rules,
    /// Ends this key's open streams.
    cutoff: Latch<Cutoff>,
}

/// In each list, `None` is unrestricted and an empty one allows nothing.
#[derive(Default)]
pub struct Rules {
    pub disabled: bool,
    pub expires_at: Option<Timestamp>,
    pub models: ModelRules,
    pub routes: Option<Vec<String>>,
    pub endpoints: Option<Vec<Endpoint>>,
    pub networks: Option<Vec<Network>>,
}

/// Why a key's streams must end.
#[derive(Clone, Copy)]
pub enum Cutoff {
    Removed,
    Disabled,
    Shutdown,
}

impl From<Cutoff> for ApiError {
    fn from(cutoff: Cutoff) -> Self {
        match cutoff {
            Cutoff::Removed => Self::InvalidKey,
            Cutoff::Disabled => Self::KeyDisabled,
            Cutoff::Shutdown => Self::ShuttingDown,
        }
    }
}

impl VirtualKey {
    pub fn new(name: &str, rules: Rules) -> Self {
        Self {
            name: name.into(),
            rules,
            cutoff: Latch::default(),
        }
    }

    /// Checks what does not depend on the request. An address that is not known is in no network.
    pub fn admit(
        self: Arc<Self>,
        address: Option<IpAddr>,
        now: Timestamp,
    ) -> Result<Caller, ApiError> {
        let rules = &self.rules;
        if rules.disabled {
            return Err(ApiError::KeyDisabled);
        }
        if let Some(networks) = &rules.networks
            && !address.is_some_and(|address| networks.iter().any(|net| net.contains(address)))
        {
            return Err(ApiError::AddressNotAllowed);
        }
        match rules.expires_at {
            Some(expiry) if expiry <= now => Err(ApiError::KeyExpired(expiry)),
            _ => Ok(Caller(self)),
        }
    }
}

/// A key that is in force, used from where it may be.
pub struct Caller(Arc<VirtualKey>);

impl Caller {
    pub fn key(&self) -> &VirtualKey {
        &self.0
    }

    pub fn check_endpoint(&self, endpoint: Endpoint) -> Result<(), ApiError> {
        match &self.0.rules.endpoints {
            Some(allowed) if !allowed.contains(&endpoint) => {
                Err(ApiError::EndpointNotAllowed(endpoint))
            }
            _ => Ok(()),
        }
    }

    pub fn check_model(&self, target: &Target) -> Result<(), ApiError> {
        if self.0.rules.models.allow(target) {
            Ok(())
        } else {
            Err(ApiError::ModelNotAllowed(target.requested().to_owned()))
        }
    }

    pub fn authorize(self, endpoint: Endpoint, target: Target) -> Result<Permit, ApiError> {
        self.check_endpoint(endpoint)?;
        self.check_model(&target)?;
        Ok(Permit {
            key: self.0,
            target,
        })
    }
}

/// Leave for one key to call one model.
pub struct Permit {
    key: Arc<VirtualKey>,
    target: Target,
}

impl Permit {
    pub fn target(&self) -> &Target {
        &self.target
    }

    pub fn cutoff(&self) -> &Latch<Cutoff> {
        &self.key.cutoff
    }
}
