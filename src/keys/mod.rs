//! Virtual keys, and the decision whether one may do what it asks.
//!
//! The decision leaves proof: only [`VirtualKey::admit`] makes a [`Caller`], only
//! [`Caller::authorize`] makes a [`Permit`], and nothing reaches a provider without one.

mod models;
mod networks;
mod ring;

use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use jiff::Timestamp;
use uuid::Uuid;

pub use models::{ModelPattern, ModelRules};
pub use networks::Network;
pub use ring::KeyRing;

use crate::endpoint::Endpoint;
use crate::error::ApiError;
use crate::providers::{Target, Tenant};
use crate::sync::{Latch, Tripped};
use crate::tenancy::Organization;

pub struct VirtualKey {
    /// Empty for the anonymous caller under open access.
    pub name: Arc<str>,
    pub organization_id: Uuid,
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
            organization_id: Organization::DEFAULT_ID,
            rules,
            cutoff: Latch::default(),
        }
    }

    /// Checks what does not depend on the request. An address that is not known is in no network.
    pub fn admit(
        self: Arc<Self>,
        organization: Option<Arc<Organization>>,
        address: Option<IpAddr>,
        now: Timestamp,
    ) -> Result<Caller, ApiError> {
        let rules = &self.rules;
        let Some(organization) = organization.filter(|o| o.is_enabled && !rules.disabled) else {
            return Err(ApiError::KeyDisabled);
        };
        if let Some(networks) = &rules.networks
            && !address.is_some_and(|address| networks.iter().any(|net| net.contains(address)))
        {
            return Err(ApiError::AddressNotAllowed);
        }
        match rules.expires_at {
            Some(expiry) if expiry <= now => Err(ApiError::KeyExpired(expiry)),
            _ => Ok(Caller {
                key: self,
                organization,
            }),
        }
    }
}

/// A key that is in force, used from where it may be.
pub struct Caller {
    key: Arc<VirtualKey>,
    organization: Arc<Organization>,
}

impl Caller {
    pub fn key(&self) -> &VirtualKey {
        &self.key
    }

    pub fn tenant(&self) -> Tenant {
        self.organization.tenant()
    }

    pub fn check_endpoint(&self, endpoint: Endpoint) -> Result<(), ApiError> {
        match &self.key.rules.endpoints {
            Some(allowed) if !allowed.contains(&endpoint) => {
                Err(ApiError::EndpointNotAllowed(endpoint))
            }
            _ => Ok(()),
        }
    }

    pub fn check_model(&self, target: &Target) -> Result<(), ApiError> {
        if self.key.rules.models.allow(target) {
            Ok(())
        } else {
            Err(ApiError::ModelNotAllowed(target.requested().to_owned()))
        }
    }

    /// Takes the first of `targets` that the key may use, and a credential can serve.
    pub fn authorize(self, endpoint: Endpoint, targets: Vec<Target>) -> Result<Permit, ApiError> {
        self.check_endpoint(endpoint)?;
        let mut refusal = None;
        let allowed = targets.into_iter().filter(|target| {
            self.check_model(target)
                .map_err(|error| refusal = Some(error))
                .is_ok()
        });
        let tenant = self.tenant();
        let best = allowed.reduce(|best, next| {
            if best.is_servable(tenant) || !next.is_servable(tenant) {
                best
            } else {
                next
            }
        });
        match best {
            Some(target) => Ok(Permit {
                caller: self,
                target,
            }),
            None => Err(refusal.expect("a name that resolves has a target")),
        }
    }
}

/// Leave for one key to call one model.
pub struct Permit {
    caller: Caller,
    target: Target,
}

impl Permit {
    pub fn caller(&self) -> &Caller {
        &self.caller
    }

    pub fn target(&self) -> &Target {
        &self.target
    }

    /// Why the request must go no further, if its key has been revoked since it was admitted.
    pub fn cutoff(&self) -> Option<Cutoff> {
        let Caller { key, organization } = &self.caller;
        key.cutoff.reason().or(organization.cutoff.reason())
    }

    pub fn until_cut_off(&self) -> UntilCutOff {
        let Caller { key, organization } = &self.caller;
        UntilCutOff([key.cutoff.tripped(), organization.cutoff.tripped()])
    }
}

pub struct UntilCutOff([Tripped<Cutoff>; 2]);

impl Future for UntilCutOff {
    type Output = Cutoff;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Cutoff> {
        let mut polls = self.0.iter_mut().map(|latch| Pin::new(latch).poll(cx));
        polls.find(Poll::is_ready).unwrap_or(Poll::Pending)
    }
}
