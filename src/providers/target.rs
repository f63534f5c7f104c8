//! A model at a provider: what a client's name for it resolves to.

use std::sync::Arc;

use super::upstream::UpstreamGroup;
use super::{ModelConfiguration, ModelGroup, Provider, Tenant};
use crate::types::ModelNames;

#[derive(Clone)]
pub struct Target {
    provider: Arc<Provider>,
    /// `provider/model`
    qualified: String,
    /// The name that was resolved, where that is not the model alone.
    requested: Option<String>,
    is_default_home: bool,
    choice: Option<Choice>,
    /// As in [`ModelNames`].
    aliases: Option<Arc<str>>,
}

/// How an operator's name came to stand for it.
#[derive(Clone)]
pub(super) enum Choice {
    Named { model: Arc<ModelGroup>, weight: u32 },
    Pinned(Arc<Pin>),
}

/// A model configuration, ready for traffic.
pub(super) struct Pin {
    pub configuration: Arc<ModelConfiguration>,
    pub provider: Arc<Provider>,
    /// Empty if the credential is inactive or gone.
    pub accounts: UpstreamGroup,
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
            choice: None,
            aliases: None,
        }
    }

    pub(super) fn chosen_as(self, name: &str, choice: Choice) -> Self {
        Self {
            requested: Some(name.to_owned()),
            aliases: Some(name.into()),
            choice: Some(choice),
            ..self
        }
    }

    /// Notes that `names` led to the one that was resolved, so that a denial or a budget of any of
    /// them covers this.
    pub fn add_aliases(&mut self, names: &Arc<str>) {
        self.aliases = Some(match &self.aliases {
            Some(own) => [names, ",", own].concat().into(),
            None => names.clone(),
        });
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
            aliases: self.aliases.as_deref(),
        }
    }

    /// Whether the model's name alone leads to this provider.
    pub fn is_default_home(&self) -> bool {
        self.is_default_home
    }

    /// The operator's name that stands for it, if one was resolved.
    pub fn alias(&self) -> Option<&str> {
        self.choice.as_ref().map(|_| self.requested())
    }

    pub fn configuration(&self) -> Option<&ModelConfiguration> {
        match &self.choice {
            Some(Choice::Pinned(pin)) => Some(&pin.configuration),
            _ => None,
        }
    }

    pub fn model_group(&self) -> Option<&Arc<ModelGroup>> {
        match &self.choice {
            Some(Choice::Named { model, .. }) => Some(model),
            _ => None,
        }
    }

    pub(super) fn weight(&self) -> u32 {
        match self.choice {
            Some(Choice::Named { weight, .. }) => weight,
            _ => 1,
        }
    }

    pub(super) fn shares_load_with(&self, other: &Self) -> bool {
        (self.model_group().zip(other.model_group())).is_some_and(|(a, b)| Arc::ptr_eq(a, b))
    }

    /// The accounts that may serve it. A pinned model borrows no other.
    pub(super) fn accounts(&self, tenant: Tenant) -> Option<&UpstreamGroup> {
        match &self.choice {
            Some(Choice::Pinned(pin)) => Some(&pin.accounts).filter(|it| !it.all.is_empty()),
            _ => self.provider.accounts_for(tenant),
        }
    }

    pub fn is_servable(&self, tenant: Tenant) -> bool {
        self.provider.spec.provider_type.is_echo() || self.accounts(tenant).is_some()
    }

    /// Whether an operator has named this model, or the provider has served it.
    pub fn is_known(&self) -> bool {
        self.choice.is_some()
            || self.provider.has_served(self.model())
            || self
                .provider
                .spec
                .named_models()
                .any(|name| name == self.model())
    }
}
