//! The decision on a key, in its two steps: who is calling, and may they use this model.

use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::{Identity, VirtualKey};
use crate::endpoint::Endpoint;
use crate::error::ApiError;
use crate::limits::{Budget, Claim, Holder, Meter, RateLimit, WindowName};
use crate::moment::Moment;
use crate::providers::{Target, Tenant};
use crate::sync::Tripped;
use crate::tenancy::Organization;

/// Why a key is not in force for this caller, in the order in which they are checked.
#[derive(Clone, Copy)]
pub enum Denial {
    Disabled,
    OrganizationDisabled,
    OtherApi,
    Address,
    Expired(Moment),
}

/// Why a key's streams must end.
#[derive(Clone, Copy)]
pub enum Cutoff {
    Removed,
    Disabled,
    Shutdown,
}

impl From<Denial> for ApiError {
    fn from(denial: Denial) -> Self {
        match denial {
            Denial::Disabled | Denial::OrganizationDisabled => Self::KeyDisabled,
            Denial::OtherApi => Self::ApiNotAllowed,
            Denial::Address => Self::AddressNotAllowed,
            Denial::Expired(at) => Self::KeyExpired(at.timestamp()),
        }
    }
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
    /// Checks what does not depend on the request. An address that is not known is in no network.
    pub fn admit(
        self: Arc<Self>,
        organization: Option<&Arc<Organization>>,
        api_id: Option<&str>,
        address: Option<IpAddr>,
        now: Moment,
    ) -> Result<Caller, Denial> {
        let rules = &self.rules;
        if rules.disabled {
            return Err(Denial::Disabled);
        }
        let organization = organization.filter(|organization| organization.is_enabled);
        let organization = organization.ok_or(Denial::OrganizationDisabled)?.clone();
        if api_id.is_some_and(|api_id| api_id != self.api_id()) {
            return Err(Denial::OtherApi);
        }
        if let Some(networks) = &rules.networks
            && !address.is_some_and(|address| networks.iter().any(|net| net.contains(address)))
        {
            return Err(Denial::Address);
        }
        if let Some(expiry) = rules.expires_at.filter(|expiry| *expiry <= now) {
            return Err(Denial::Expired(expiry));
        }
        self.last_use.note(now);
        Ok(Caller {
            key: self,
            organization,
        })
    }
}

/// A key that is in force, used from where it may be.
pub struct Caller {
    key: Arc<VirtualKey>,
    organization: Arc<Organization>,
}

impl Caller {
    pub fn key(&self) -> &Arc<VirtualKey> {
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
        match self.key.rules.allow_model(target) {
            true => Ok(()),
            false => Err(ApiError::ModelNotAllowed(target.requested().to_owned())),
        }
    }

    /// Takes the first of `targets` that the key may use, and a credential can serve.
    pub fn authorize(self, endpoint: Endpoint, targets: Vec<Target>) -> Result<Permit, ApiError> {
        self.check_endpoint(endpoint)?;
        let mut refusal = None;
        let allowed = (targets.into_iter()).filter(|target| {
            self.check_model(target)
                .map_err(|error| refusal = Some(error))
                .is_ok()
        });
        let tenant = self.tenant();
        let best = allowed.reduce(|best, next| {
            match best.is_servable(tenant) || !next.is_servable(tenant) {
                true => best,
                false => next,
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

    /// The key's budgets and its organization's, as meters.
    pub(super) fn budgets(&self) -> impl Iterator<Item = (Holder, uuid::Uuid, &Budget)> {
        let (key, organization) = (&self.key, &self.organization);
        let own = key
            .budgets
            .iter()
            .map(|budget| (Holder::Key, key.id, budget));
        own.chain((organization.budgets.iter()).map(|b| (Holder::Organization, organization.id, b)))
    }

    /// A named limit is the key's, or else its identity's.
    pub(super) fn rate_limit<'a>(
        &'a self,
        identity: Option<&'a Identity>,
        name: &str,
    ) -> Option<(Holder, uuid::Uuid, &'a RateLimit)> {
        let among = |limits: &'a [RateLimit]| limits.iter().find(|limit| &*limit.name == name);
        let own = among(&self.key.rate_limits).map(|limit| (Holder::Key, self.key.id, limit));
        own.or_else(|| {
            Some((
                Holder::Identity,
                identity?.id,
                among(&identity?.rate_limits)?,
            ))
        })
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

    /// The budgets that this model counts against.
    pub fn budgets(&self) -> impl Iterator<Item = (Holder, uuid::Uuid, &Budget)> {
        (self.caller.budgets()).filter(|(_, _, budget)| budget.covers(self.target.names()))
    }

    /// What one request of about so many `tokens` takes from the limits and the credits.
    pub fn claim(&self, identity: Option<&Identity>, tokens: u64) -> Claim<'static> {
        let Caller { key, organization } = &self.caller;
        let mut claim = Claim::default();
        claim.ask_within(Holder::Key, key.id, &key.limits, tokens);
        claim.ask_within(
            Holder::Organization,
            organization.id,
            &organization.limits,
            tokens,
        );
        if let Some((holder, id, limit)) = self.caller.rate_limit(identity, RateLimit::DEFAULT_NAME)
        {
            claim.ask(holder, id, limit.meter(WindowName::Named, 1));
        }
        if let Some(credits) = key.credits {
            claim.ask(Holder::Key, key.id, Meter::Credits { credits, cost: 1 });
        }
        claim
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
