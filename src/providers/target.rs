//! A model at a provider: what a client's name for it resolves to.

use std::sync::Arc;

use super::account::Accounts;
use super::{ModelConfiguration, Provider, Tenant};
use crate::model_pattern::ModelNames;

#[derive(Clone)]
pub struct Target {
    provider: Arc<Provider>,
    /// `provider/model`
    qualified: String,
    /// What the client wrote, where that is not the model alone.
    requested: Option<String>,
    is_default_home: bool,
    pin: Option<Arc<Pin>>,
}

/// A model configuration, ready for traffic.
pub(super) struct Pin {
    pub configuration: Arc<ModelConfiguration>,
    pub provider: Arc<Provider>,
    /// Empty if the credential is inactive or gone.
    pub account: Accounts,
    pub is_on_system_credential: bool,
}

impl Target {
    pub(super) fn new(
        provider: &Arc<Provider>,
        model: &str,
        requested: &str,
        is_default_home: bool,
    ) -> Self {
        Self {
            provider: provider.clone(),
            qualified: [provider.name(), "/", model].concat(),
            requested: (requested != model).then(|| requested.to_owned()),
            is_default_home,
            pin: None,
        }
    }

    pub(super) fn pinned(pin: &Arc<Pin>, is_default_home: bool) -> Self {
        let ModelConfiguration { model, name, .. } = &*pin.configuration;
        Self {
            pin: Some(pin.clone()),
            ..Self::new(&pin.provider, model, name, is_default_home)
        }
    }

    pub fn provider(&self) -> &Arc<Provider> {
        &self.provider
    }

    /// The name that the provider gets.
    pub fn model(&self) -> &str {
        &self.qualified[self.provider.name().len() + 1..]
    }

    pub fn qualified(&self) -> &str {
        &self.qualified
    }

    pub fn requested(&self) -> &str {
        self.requested.as_deref().unwrap_or(self.model())
    }

    pub fn names(&self) -> ModelNames<'_> {
        ModelNames {
            qualified: &self.qualified,
            alias: self.configuration().map(|named| named.name.as_str()),
        }
    }

    /// Whether the model's name alone leads to this provider.
    pub fn is_default_home(&self) -> bool {
        self.is_default_home
    }

    /// The operator's name that led here, if one did.
    pub fn configuration(&self) -> Option<&ModelConfiguration> {
        self.pin.as_ref().map(|pin| &*pin.configuration)
    }

    /// The accounts that may serve it. A pinned model borrows no other.
    pub fn accounts(&self, tenant: Tenant) -> Option<&Accounts> {
        match &self.pin {
            Some(pin) => Some(&pin.account).filter(|account| !account.all.is_empty()),
            None => self.provider.accounts_for(tenant),
        }
    }

    pub fn is_servable(&self, tenant: Tenant) -> bool {
        self.provider.site.kind.is_echo() || self.accounts(tenant).is_some()
    }

    /// Whether an operator has named this model, or the provider has served it.
    pub fn is_known(&self) -> bool {
        self.pin.is_some()
            || self.provider.has_served(self.model())
            || self
                .provider
                .site
                .named_models()
                .any(|name| name == self.model())
    }
}
