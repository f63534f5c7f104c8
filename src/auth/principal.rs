//! The decision on a key, in its two steps: who is calling, and may they use this model.

use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::{Identity, VirtualKey};
use crate::auth::{CancelReason, Organization};
use crate::limits::{Budget, Level, Limit, Limits, RateLimit, ReservationRequest, WindowName};
use crate::providers::{Target, Tenant};
use crate::secret::Digest;
use crate::sync::Cancelled;
use crate::types::ApiError;
use crate::types::ApiKind;
use crate::types::UnixMicros;

/// Why a key is not in force for this caller, in the order in which they are checked.
#[derive(Clone, Copy)]
pub enum AdmissionError {
    Disabled,
    OrganizationDisabled,
    OtherApi,
    Address,
    Expired(UnixMicros),
}

impl From<AdmissionError> for ApiError {
    fn from(denial: AdmissionError) -> Self {
        match denial {
            AdmissionError::Disabled | AdmissionError::OrganizationDisabled => Self::KeyDisabled,
            AdmissionError::OtherApi => Self::ApiNotAllowed,
            AdmissionError::Address => Self::AddressNotAllowed,
            AdmissionError::Expired(at) => Self::KeyExpired(at.timestamp()),
        }
    }
}

impl From<CancelReason> for ApiError {
    fn from(cutoff: CancelReason) -> Self {
        match cutoff {
            CancelReason::Removed => Self::InvalidKey,
            CancelReason::Disabled => Self::KeyDisabled,
            CancelReason::Shutdown => Self::ShuttingDown,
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
        now: UnixMicros,
    ) -> Result<Principal, AdmissionError> {
        let rules = &self.rules;
        if rules.disabled {
            return Err(AdmissionError::Disabled);
        }
        let organization = organization.filter(|organization| organization.is_enabled);
        let organization = organization
            .ok_or(AdmissionError::OrganizationDisabled)?
            .clone();
        if api_id.is_some_and(|api_id| api_id != self.api_id()) {
            return Err(AdmissionError::OtherApi);
        }
        if let Some(networks) = &rules.networks
            && !address.is_some_and(|address| networks.iter().any(|net| net.contains(address)))
        {
            return Err(AdmissionError::Address);
        }
        if let Some(expiry) = rules.expires_at.filter(|expiry| *expiry <= now) {
            return Err(AdmissionError::Expired(expiry));
        }
        Ok(Principal {
            key: self,
            organization,
        })
    }
}

/// A key that is in force, used from where it may be.
#[derive(Clone)]
pub struct Principal {
    key: Arc<VirtualKey>,
    organization: Arc<Organization>,
}

impl Principal {
    /// The gateway itself, for the calls that it makes on no key's account. It has no rules, and
    /// uses the credentials that `organization` does.
    pub fn internal(organization: &Organization) -> Self {
        let organization = Organization {
            limits: Limits::default(),
            budgets: Vec::new(),
            ..organization.clone()
        };
        Self {
            key: VirtualKey::in_file("", Digest::of("")).into(),
            organization: organization.into(),
        }
    }

    pub fn organization(&self) -> &Organization {
        &self.organization
    }

    pub fn key(&self) -> &Arc<VirtualKey> {
        &self.key
    }

    pub fn tenant(&self) -> Tenant {
        self.organization.tenant()
    }

    pub fn check_endpoint(&self, endpoint: ApiKind) -> Result<(), ApiError> {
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

    pub fn check_route(&self, route: &str) -> Result<(), ApiError> {
        match &self.key.rules.routes {
            Some(allowed) if !allowed.iter().any(|pattern| pattern.matches(route)) => {
                Err(ApiError::RouteNotAllowed(route.to_owned()))
            }
            _ => Ok(()),
        }
    }

    /// Keeps those of a name's `targets` that the key may use. With none, the name is refused,
    /// whatever its fallbacks.
    pub fn authorize(self, targets: Vec<Target>) -> Result<Permit, ApiError> {
        let mut permit = Permit {
            caller: self,
            targets,
        };
        permit.narrow(Self::check_model)?;
        Ok(permit)
    }

    /// The embedder and the classifier are the operator's choice, and no client sees their answers.
    /// So the key's lists have no say.
    pub fn authorize_for_routing(self, target: Target) -> Permit {
        Permit {
            caller: self,
            targets: vec![target],
        }
    }

    /// What one request of about so many `tokens` takes from the limits and the credits.
    pub fn claim(&self, identity: Option<&Identity>, tokens: u64) -> ReservationRequest<'static> {
        let Self { key, organization } = self;
        let mut claim = ReservationRequest::default();
        claim.add_limits(Level::Key, key.id, &key.limits, tokens);
        claim.add_limits(
            Level::Organization,
            organization.id,
            &organization.limits,
            tokens,
        );
        if let Some((holder, id, limit)) = self.rate_limit(identity, RateLimit::DEFAULT_NAME) {
            claim.add(holder, id, limit.window(WindowName::Named, 1));
        }
        if let Some(credits) = key.credits {
            claim.add(Level::Key, key.id, Limit::Credits { credits, cost: 1 });
        }
        claim
    }

    /// The key's budgets and its organization's, as meters.
    pub fn budgets(&self) -> impl Iterator<Item = (Level, uuid::Uuid, &Budget)> {
        let (key, organization) = (&self.key, &self.organization);
        let own = key
            .budgets
            .iter()
            .map(|budget| (Level::Key, key.id, budget));
        own.chain((organization.budgets.iter()).map(|b| (Level::Organization, organization.id, b)))
    }

    /// A named limit is the key's, or else its identity's.
    pub(super) fn rate_limit<'a>(
        &'a self,
        identity: Option<&'a Identity>,
        name: &str,
    ) -> Option<(Level, uuid::Uuid, &'a RateLimit)> {
        let among = |limits: &'a [RateLimit]| limits.iter().find(|limit| &*limit.name == name);
        let own = among(&self.key.rate_limits).map(|limit| (Level::Key, self.key.id, limit));
        own.or_else(|| {
            Some((
                Level::Identity,
                identity?.id,
                among(&identity?.rate_limits)?,
            ))
        })
    }
}

/// Leave for one key to call these models.
pub struct Permit {
    caller: Principal,
    /// Never empty. Those of one name stand together, and fallbacks come last.
    targets: Vec<Target>,
}

impl Permit {
    pub fn caller(&self) -> &Principal {
        &self.caller
    }

    pub fn targets(&self) -> &[Target] {
        &self.targets
    }

    /// Whether it is for more than one place.
    pub fn has_choice(&self) -> bool {
        self.targets.len() > 1 || self.targets[0].has_alternatives(self.caller.tenant())
    }

    /// Adds those of a fallback's `targets` that the key may use, and gives them.
    pub fn add_fallback(&mut self, targets: Vec<Target>) -> &[Target] {
        let (before, rules) = (self.targets.len(), &self.caller.key.rules);
        (self.targets).extend(targets.into_iter().filter(|it| rules.allow_model(it)));
        &self.targets[before..]
    }

    /// Keeps the targets that pass `check`. It fails if none of the first name's does, since a
    /// fallback never stands in for a refusal.
    pub fn narrow(
        &mut self,
        check: impl Fn(&Principal, &Target) -> Result<(), ApiError>,
    ) -> Result<(), ApiError> {
        let name = self.targets[0].requested();
        let own = self.targets.iter().take_while(|it| it.requested() == name);
        let (mut own_left, mut refusal) = (own.count(), None);
        let mut has_own = false;
        self.targets.retain(|target| {
            let verdict = check(&self.caller, target);
            has_own |= own_left > 0 && verdict.is_ok();
            own_left = own_left.saturating_sub(1);
            verdict
                .map_err(|error| _ = refusal.get_or_insert(error))
                .is_ok()
        });
        refusal.filter(|_| !has_own).map_or(Ok(()), Err)
    }

    /// Why the request must go no further, if its key has been revoked since it was admitted.
    pub fn cutoff(&self) -> Option<CancelReason> {
        let Principal { key, organization } = &self.caller;
        key.cancel.reason().or(organization.cancel.reason())
    }

    pub fn until_cut_off(&self) -> PrincipalCancelled {
        let Principal { key, organization } = &self.caller;
        PrincipalCancelled([key.cancel.cancelled(), organization.cancel.cancelled()])
    }
}

pub struct PrincipalCancelled([Cancelled<CancelReason>; 2]);

impl Future for PrincipalCancelled {
    type Output = CancelReason;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<CancelReason> {
        let mut polls = self.0.iter_mut().map(|latch| Pin::new(latch).poll(cx));
        polls.find(Poll::is_ready).unwrap_or(Poll::Pending)
    }
}
