//! Providers: what is known of them, the credentials for them, and which one a name leads to.

mod address;
mod attempt_guard;
mod balance;
mod call;
mod catalog;
mod cloud;
mod credential;
mod deployment;
mod echo;
mod endpoint;
mod forward_mode;
mod health;
mod listing;
mod model_group;
mod model_list_cache;
pub mod probe;
mod provider;
mod resolve;
mod signer;
mod spec;
mod status;
mod target;
mod upstream;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

pub use attempt_guard::{AttemptGuard, FailureScope};
pub use balance::Fingerprint;
pub use call::{Backend, SendError, UpstreamRequest};
pub use catalog::{Cloud, ProviderType};
pub use cloud::ServiceAccount;
pub use credential::{Credential, Login, ModelConfiguration, Secrets, Test};
pub use deployment::{Deployment, deployments};
pub use endpoint::{Endpoint, HealthCheck};
pub use forward_mode::ForwardMode;
pub use listing::ListedModel;
pub use model_group::{ModelGroup, WeightedTarget};
pub use provider::{Provider, Tenant};
pub use resolve::Resolver;
pub use signer::{MAX_CUSTOM_HEADERS, check_header, check_header_value};
pub use spec::ProviderSpec;
pub use status::{ProviderStatus, Symptom};
pub use target::Target;
pub use upstream::Upstream;

use target::Pin;

/// The file's providers and the store's credentials, joined so that a request needs no search.
#[derive(Default)]
pub struct Providers {
    /// Those of the file first, in its order.
    all: Vec<Arc<Provider>>,
    local: Option<Arc<Provider>>,
    named_models: HashMap<Arc<str>, Arc<ModelGroup>>,
    /// Model configurations by name, in the order in which they are tried.
    pins: HashMap<String, Vec<Arc<Pin>>>,
}

impl Providers {
    /// Keeps the connections and model lists of `previous` wherever they still hold.
    pub fn assemble<'a>(
        in_file: &[Arc<ProviderSpec>],
        named_models: &[Arc<ModelGroup>],
        credentials: &BTreeMap<uuid::Uuid, Arc<Credential>>,
        configurations: impl Iterator<Item = &'a Arc<ModelConfiguration>> + Clone,
        previous: &Self,
    ) -> Self {
        let mut stored = BTreeMap::<&str, Vec<_>>::new();
        for credential in credentials.values() {
            (stored.entry(&credential.provider).or_default()).push(credential);
        }
        for configuration in configurations.clone() {
            stored.entry(&configuration.provider).or_default();
        }
        let provider = |site: Arc<ProviderSpec>, is_in_file, credentials: Vec<_>| {
            let old = previous.named(&site.name).map(|old| &**old);
            Arc::new(Provider::new(site, is_in_file, &credentials, old))
        };
        let mut all: Vec<_> = (in_file.iter())
            .map(|site| {
                let credentials = stored.remove(&*site.name).unwrap_or_default();
                provider(site.clone(), true, credentials)
            })
            .collect();
        all.extend(stored.into_iter().filter_map(|(name, credentials)| {
            let old = previous.named(name).filter(|old| !old.is_in_file);
            let usual = || ProviderType::find(name).map(|kind| ProviderSpec::usual(kind).into());
            let site = old.map(|old| old.spec.clone()).or_else(usual)?;
            Some(provider(site, false, credentials))
        }));

        let mut providers = Self {
            all,
            named_models: (named_models.iter().map(|it| (it.name.clone(), it.clone()))).collect(),
            ..Self::default()
        };
        let of_that_kind = || {
            providers
                .all
                .iter()
                .find(|p| p.spec.provider_type.id == "local")
        };
        providers.local = providers.named("local").or_else(of_that_kind).cloned();
        let mut configurations: Vec<_> = configurations.collect();
        configurations.sort_by_key(|c| (c.priority, c.organization_id.is_none(), c.created_at));
        for configuration in configurations {
            providers.pin(configuration, credentials.get(&configuration.credential_id));
        }
        providers
    }

    pub fn for_tenant(&self, tenant: Tenant) -> Resolver<'_> {
        Resolver {
            providers: self,
            tenant,
        }
    }

    /// Starts to learn what `local` has, so that the first request need not wait for it.
    pub fn warm_up(&self) {
        for account in self.local.iter().flat_map(|local| local.file_accounts()) {
            account.renew_listing_in_background(resolve::LOCAL_LIST_MAX_AGE);
        }
    }

    fn pin(&mut self, configuration: &Arc<ModelConfiguration>, to: Option<&Arc<Credential>>) {
        let name = &configuration.provider;
        let provider = (self.named(name).cloned()).unwrap_or_else(|| Provider::gone(name).into());
        let pin = Pin {
            configuration: configuration.clone(),
            accounts: (provider
                .accounts_of(configuration.credential_id)
                .iter()
                .cloned())
            .collect(),
            is_on_system_credential: to
                .map_or(configuration.organization_id, |c| c.organization_id)
                .is_none(),
            provider,
        };
        let pins = self.pins.entry(configuration.name.clone()).or_default();
        pins.push(pin.into());
    }

    fn named(&self, name: &str) -> Option<&Arc<Provider>> {
        self.all.iter().find(|provider| **provider.name() == *name)
    }
}
