//! A provider with all its accounts, and which of them serve whom.

use std::collections::HashMap;
use std::sync::Arc;

use http::HeaderValue;
use uuid::Uuid;

use super::upstream::{Upstream, UpstreamGroup};
use super::{Credential, ProviderSpec, ProviderType};
use crate::protocols::Dialect;

/// Some servers answer to any name, so this can't be left to grow.
const MAX_SERVED: usize = 10_000;

/// On whose behalf a provider is called.
#[derive(Clone, Copy)]
pub struct Tenant {
    pub organization: Uuid,
    pub uses_system_credentials: bool,
}

impl Tenant {
    /// `owner` is an organization, or `None` for the system.
    pub fn may_use_credential_of(self, owner: Option<Uuid>) -> bool {
        owner.map_or(self.uses_system_credentials, |id| id == self.organization)
    }
}

pub struct Provider {
    pub spec: Arc<ProviderSpec>,
    name_header: HeaderValue,
    pub(super) is_in_file: bool,
    from_file: UpstreamGroup,
    /// Those of the file's that anyone may use.
    anonymous: UpstreamGroup,
    /// The active credentials by owner. An owner whose credentials are all inactive has an entry.
    stored: HashMap<Option<Uuid>, UpstreamGroup>,
    by_credential: HashMap<Uuid, Vec<Arc<Upstream>>>,
    served: Arc<papaya::HashSet<Box<str>, foldhash::fast::RandomState>>,
}

impl Provider {
    pub(super) fn new(
        site: Arc<ProviderSpec>,
        is_in_file: bool,
        credentials: &[&Arc<Credential>],
        previous: Option<&Self>,
    ) -> Self {
        let (mut stored, mut by_credential) = (HashMap::<_, UpstreamGroup>::new(), HashMap::new());
        for credential in credentials {
            let equals = stored.entry(credential.organization_id).or_default();
            if credential.is_active {
                let old = previous.map_or(&[][..], |old| old.accounts_of(credential.id));
                let accounts = Upstream::open_all(&site, Some(credential), old);
                equals.all.extend(accounts.iter().cloned());
                by_credential.insert(credential.id, accounts);
            }
        }
        let old = previous.map_or(&[][..], |old| &old.from_file.all);
        let from_file = is_in_file.then(|| Upstream::open_all(&site, None, old));
        let from_file = from_file.unwrap_or_default();
        Self {
            name_header: (site.name.parse()).unwrap_or(HeaderValue::from_static("")),
            anonymous: (from_file.iter().filter(|it| it.is_anonymous()).cloned()).collect(),
            from_file: from_file.into_iter().collect(),
            served: previous.map_or_else(Arc::default, |old| old.served.clone()),
            spec: site,
            is_in_file,
            stored,
            by_credential,
        }
    }

    /// Stands in for one that has left the file. It has no account, so that on every route the
    /// names pinned to it get `no_credential`, and lead nowhere else.
    pub(super) fn gone(name: &str) -> Self {
        let site = ProviderSpec {
            name: name.into(),
            dialects: vec![Dialect::Chat, Dialect::Responses, Dialect::Messages],
            ..ProviderSpec::usual(
                ProviderType::find("openai-compat").expect("it is in the catalog"),
            )
        };
        Self::new(site.into(), false, &[], None)
    }

    pub fn name(&self) -> &Arc<str> {
        &self.spec.name
    }

    pub fn name_header(&self) -> HeaderValue {
        self.name_header.clone()
    }

    pub fn is_ollama_like(&self) -> bool {
        matches!(self.spec.provider_type.id.as_str(), "local" | "ollama")
    }

    /// The tenant's own accounts; else the system's, stored before the file's. Never another's.
    pub(super) fn accounts_for(&self, tenant: Tenant) -> Option<&UpstreamGroup> {
        let stored = |owner| self.stored.get(&owner).filter(|a| !a.all.is_empty());
        let system = || stored(None).filter(|_| tenant.uses_system_credentials);
        let file = match tenant.uses_system_credentials {
            true => &self.from_file,
            false => &self.anonymous,
        };
        let file = || Some(file).filter(|file| !file.all.is_empty());
        (stored(Some(tenant.organization)).or_else(system)).or_else(file)
    }

    /// The accounts whose lists of models stand for the tenant's: one for each endpoint.
    pub(super) fn listing_accounts(&self, tenant: Tenant) -> &[Arc<Upstream>] {
        let all = &self.accounts_for(tenant).unwrap_or(&self.from_file).all;
        let owner = |account: &Upstream| account.credential.as_ref().map(|it| it.id);
        (all.chunk_by(|a, b| owner(a) == owner(b)).next()).unwrap_or_default()
    }

    pub(super) fn file_accounts(&self) -> &[Arc<Upstream>] {
        &self.from_file.all
    }

    pub(super) fn all_accounts(&self) -> impl Iterator<Item = &Arc<Upstream>> {
        self.from_file
            .all
            .iter()
            .chain(self.by_credential.values().flatten())
    }

    /// Those that are at one of its `endpoints`.
    pub(super) fn checked_accounts(&self) -> impl Iterator<Item = &Arc<Upstream>> {
        self.all_accounts()
            .filter(|account| account.endpoint.is_some())
    }

    pub(super) fn accounts_of(&self, credential: Uuid) -> &[Arc<Upstream>] {
        self.by_credential
            .get(&credential)
            .map_or(&[], Vec::as_slice)
    }

    /// One organization's credentials must not change where another's names lead.
    pub(super) fn is_set_up_for(&self, tenant: Tenant) -> bool {
        let owners = [Some(tenant.organization), None];
        self.is_in_file || owners.iter().any(|owner| self.stored.contains_key(owner))
    }

    pub(super) fn is_set_up_for_anyone(&self) -> bool {
        self.is_in_file || !self.stored.is_empty()
    }

    pub fn record_served(&self, model: &str) {
        let served = self.served.pin();
        if !served.contains(model) && served.len() < MAX_SERVED {
            served.insert(model.into());
        }
    }

    pub(super) fn has_served(&self, model: &str) -> bool {
        self.served.pin().contains(model)
    }
}
