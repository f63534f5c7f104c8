//! A login at one address, ready for traffic.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::ArcSwap;
use foldhash::HashMap;

use super::balance::{Fingerprint, Share, Turn};
use super::cloud::Session;
use super::model_list_cache::ModelListCache;
use super::signer::{self, Signer};
use super::{Credential, Endpoint, Login, ProviderSpec};
use crate::http_client::{CircuitBreaker, HttpClient};
use crate::secret::Redactor;
use crate::types::UnixMicros;

/// Clients choose the names, so these can't be left to grow.
const MAX_MODEL_PAUSES: usize = 256;

pub struct Upstream {
    pub spec: Arc<ProviderSpec>,
    /// `None` for the file's.
    pub credential: Option<Arc<Credential>>,
    /// Set where the provider has `endpoints`.
    pub endpoint: Option<Arc<Endpoint>>,
    pub client: Arc<HttpClient>,
    pub signer: Signer,
    redactor: Arc<Redactor>,
    /// Set where it logs in with a role or a service account.
    pub(super) session: Option<Arc<Session>>,
    /// What comes before a model's name in Google's paths.
    pub(super) google_models: String,
    pub(super) roster: Arc<ModelListCache>,
    pub(super) rejection: Arc<CircuitBreaker>,
    model_pauses: ArcSwap<HashMap<Box<str>, Arc<CircuitBreaker>>>,
    id: Fingerprint,
}

impl Upstream {
    /// One for each endpoint, less those that lack an address or a key that they need. They take
    /// over the connections and the knowledge of `previous`, as far as those still hold.
    pub(super) fn open_all(
        site: &Arc<ProviderSpec>,
        credential: Option<&Arc<Credential>>,
        previous: &[Arc<Self>],
    ) -> Vec<Arc<Self>> {
        if site.endpoints.is_empty() || credential.is_some_and(|it| it.login.base_url.is_some()) {
            let old = previous.iter().find(|old| old.endpoint.is_none());
            return Vec::from_iter(Self::open(site, credential, None, old));
        }
        let at = |replica: &Arc<Endpoint>| {
            let is_there = |old: &&Arc<Self>| old.endpoint_name() == Some(&replica.name);
            Self::open(
                site,
                credential,
                Some(replica),
                previous.iter().find(is_there),
            )
        };
        site.endpoints.iter().filter_map(at).collect()
    }

    fn open(
        site: &Arc<ProviderSpec>,
        credential: Option<&Arc<Credential>>,
        replica: Option<&Arc<Endpoint>>,
        previous: Option<&Arc<Self>>,
    ) -> Option<Arc<Self>> {
        let login = login_of(site, credential, replica);
        let has_own_headers = credential.is_some() && !login.secrets.custom_headers.is_empty();
        let organization = credential.and_then(|it| it.organization_id);
        let unchanged = previous.filter(|old| Arc::ptr_eq(&old.spec, site) && old.login() == login);
        let client = match (unchanged, replica) {
            (Some(old), _)
                if old.credential.as_ref().map(Arc::as_ptr) == credential.map(Arc::as_ptr) =>
            {
                return Some(old.clone());
            }
            (Some(old), _) => old.client.clone(),
            (None, Some(replica)) => replica.client.clone(),
            (None, None) => (site.client_for(login))
                .or_else(|| Some(site.client_at(site.regional_url(login)?)))?,
        };
        let redactor = signer::redactor(site, login, credential.map(Arc::as_ref)).into();
        let session = unchanged.map_or_else(
            || Session::of(site, login, organization, &redactor),
            |old| old.session.clone(),
        );
        if site.provider_type.needs_key
            && login.secrets.api_key.is_none()
            && !has_own_headers
            && session.is_none()
        {
            return None;
        }
        let same_host = previous.filter(|old| old.client.base_url() == client.base_url());
        let roster = same_host.map_or_else(Arc::default, |old| old.roster.clone());
        if unchanged.is_none() {
            roster.expire();
        }
        let owner = credential.map(|it| it.id).unwrap_or_default();
        let endpoint = replica.map_or("", |replica| &replica.name);
        Some(Arc::new(Self {
            spec: site.clone(),
            credential: credential.cloned(),
            endpoint: replica.cloned(),
            signer: Signer::new(site, login, organization),
            redactor,
            session,
            google_models: site.google_models(login, credential.is_some()),
            rejection: unchanged.map_or_else(Arc::default, |old| old.rejection.clone()),
            model_pauses: (unchanged.map(|old| old.model_pauses.load_full()))
                .unwrap_or_default()
                .into(),
            id: Fingerprint::of(format!("{owner}/{endpoint}")),
            client,
            roster,
        }))
    }

    pub(super) fn redactor(&self) -> Arc<Redactor> {
        let with_tokens = self.session.as_ref().and_then(|it| it.redactor());
        with_tokens.unwrap_or_else(|| self.redactor.clone())
    }

    pub(super) fn login(&self) -> &Login {
        login_of(&self.spec, self.credential.as_ref(), self.endpoint.as_ref())
    }

    pub fn endpoint_name(&self) -> Option<&str> {
        self.endpoint.as_ref().map(|replica| replica.name.as_str())
    }

    /// Whether it is anyone's to use: a server that needs no key, and is given none.
    pub(super) fn is_anonymous(&self) -> bool {
        let secrets = &self.login().secrets;
        secrets.api_key.is_none() && secrets.custom_headers.is_empty() && self.session.is_none()
    }

    pub(super) fn share(&self) -> Share {
        let replica = self.endpoint.as_ref();
        Share {
            id: self.id,
            weight: replica.map_or(1, |it| it.weight),
            in_flight: replica.map_or(0, |it| it.in_flight.load(Relaxed)),
        }
    }

    pub(super) fn model_pause(&self, model: &str) -> Option<Arc<CircuitBreaker>> {
        self.model_pauses.load().get(model).cloned()
    }

    pub(super) fn has_a_model_failed_since(&self, moment: UnixMicros) -> bool {
        (self.model_pauses.load().values()).any(|pause| pause.has_failed_since(moment))
    }

    pub(super) fn make_model_pause(&self, model: &str) -> Arc<CircuitBreaker> {
        if let Some(known) = self.model_pause(model) {
            return known;
        }
        self.model_pauses.rcu(|pauses| {
            let mut pauses = HashMap::clone(pauses);
            if pauses.len() >= MAX_MODEL_PAUSES {
                pauses.clear();
            }
            pauses.entry(model.into()).or_default();
            pauses
        });
        self.model_pause(model).unwrap_or_default()
    }
}

fn login_of<'a>(
    site: &'a ProviderSpec,
    credential: Option<&'a Arc<Credential>>,
    replica: Option<&'a Arc<Endpoint>>,
) -> &'a Login {
    let in_file = replica.map_or(&site.login, |replica| &replica.login);
    credential.map_or(in_file, |credential| &credential.login)
}

/// Accounts that are equals, and share the requests.
#[derive(Default)]
pub struct UpstreamGroup {
    pub(super) all: Vec<Arc<Upstream>>,
    pub(super) turn: Turn,
}

impl FromIterator<Arc<Upstream>> for UpstreamGroup {
    fn from_iter<I: IntoIterator<Item = Arc<Upstream>>>(accounts: I) -> Self {
        Self {
            all: accounts.into_iter().collect(),
            turn: Turn::default(),
        }
    }
}
