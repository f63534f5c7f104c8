//! From the name that a client sends to a provider and a model.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::target::{Choice, Pin};
use super::{ListedModel, ModelGroup, Provider, ProviderType, Providers, Target, Tenant, Upstream};
use crate::request_body::is_model_name;
use crate::types::ApiError;
use crate::types::canonical_name;

const LIST_MAX_AGE: Duration = Duration::from_secs(300);
/// People pull models into `local` and expect to see them.
pub(super) const LOCAL_LIST_MAX_AGE: Duration = Duration::from_secs(30);
/// How fresh `local`'s list must be before a name that is new to another provider goes there.
const NEW_NAME_MAX_AGE: Duration = Duration::from_secs(1);

/// The providers as one tenant sees them.
#[derive(Clone, Copy)]
pub struct Resolver<'a> {
    pub(super) providers: &'a Providers,
    pub(super) tenant: Tenant,
}

impl<'a> Resolver<'a> {
    /// Where `name` may go, fallbacks aside. Only an operator's name has more than one target.
    pub async fn resolve(self, name: &str) -> Result<Vec<Target>, ApiError> {
        // It may have been pulled a moment ago, and then it must not leave the building.
        self.resolve_with(name, |_| Some(NEW_NAME_MAX_AGE)).await
    }

    /// A fallback is rarely needed, so the request does not wait for a newer list than there is.
    pub async fn resolve_fallback(self, name: &str) -> Result<Vec<Target>, ApiError> {
        let max_age = |local: &Upstream| (!local.was_ever_asked()).then_some(LOCAL_LIST_MAX_AGE);
        self.resolve_with(name, max_age).await
    }

    /// By what is known now, with no provider asked.
    pub fn resolve_at_once(self, name: &str) -> Result<Vec<Target>, ApiError> {
        (self.configured(name)).unwrap_or_else(|| Ok(vec![self.by_provider(name)?]))
    }

    /// `max_age` is how fresh a list of `local`'s must be, for a name that is new to its provider.
    async fn resolve_with(
        self,
        name: &str,
        max_age: fn(&Upstream) -> Option<Duration>,
    ) -> Result<Vec<Target>, ApiError> {
        let targets = self.resolve_at_once(name)?;
        let (Some(local), [target]) = (self.local(), &targets[..]) else {
            return Ok(targets);
        };
        let accounts = local.listing_accounts(self.tenant);
        let provider = target.provider();
        let is_settled = target.alias().is_some()
            || Arc::ptr_eq(local, provider)
            || provider.has_served(target.model());
        if !is_settled {
            let to_ask = accounts.iter().filter(|it| !it.fails_its_checks());
            let lists = to_ask.filter_map(|account| Some(account.listing(max_age(account)?)));
            Box::pin(join_all(lists)).await;
        }
        for account in accounts {
            account.renew_listing_in_background(LOCAL_LIST_MAX_AGE);
        }
        match is_settled {
            true => Ok(targets),
            false => self.resolve_at_once(name),
        }
    }

    /// A model that the file names together with its provider.
    pub fn target(self, provider: &str, model: &str) -> Option<Target> {
        Some(self.target_at(self.providers.named(provider)?, model))
    }

    /// A model that `provider` would call by itself. If no other claims the name, this is its home.
    pub fn target_at(self, provider: &Arc<Provider>, model: &str) -> Target {
        let is_home = (self.find(model)).is_none_or(|(home, _)| Arc::ptr_eq(home, provider));
        Target::new(provider, model, model, is_home)
    }

    /// Every model that the tenant can be served, under the shortest name that leads to it. An
    /// operator's name appears once for each of its targets.
    pub async fn models(self) -> Vec<(Target, ListedModel)> {
        let named = self.providers.named_models.keys().map(|name| &**name);
        let names: BTreeSet<_> = named
            .chain(self.providers.pins.keys().map(|n| &**n))
            .collect();
        let mut models: Vec<_> = (names.into_iter())
            .flat_map(|name| {
                self.configured(name)
                    .and_then(Result::ok)
                    .unwrap_or_default()
            })
            .filter(|target| target.configuration().is_none_or(|it| it.is_visible))
            .map(|target| {
                let model = ListedModel::named(target.requested());
                (target, model)
            })
            .collect();
        let lists = join_all(self.providers.all.iter().map(|p| self.models_of(p))).await;
        models.extend(lists.into_iter().flatten());
        models.retain(|(target, _)| target.is_servable(self.tenant));
        models
    }

    async fn models_of(self, provider: &Arc<Provider>) -> Vec<(Target, ListedModel)> {
        let max_age = if provider.is_ollama_like() {
            LOCAL_LIST_MAX_AGE
        } else {
            LIST_MAX_AGE
        };
        let accounts = provider.listing_accounts(self.tenant).iter();
        let listings = join_all(accounts.map(|account| account.listing(max_age))).await;
        let named = provider.spec.named_models().map(ListedModel::named);
        let mut seen = HashSet::new();
        let models = (listings.iter().flat_map(|it| &it.models).cloned()).chain(named);
        let with_target = |model: ListedModel| {
            let names = [
                model.id.clone(),
                format!("{}/{}", provider.name(), model.id),
            ];
            let target = (names.iter())
                .filter(|name| self.configured(name).is_none())
                .filter_map(|name| self.by_provider(name).ok())
                .find(|to| Arc::ptr_eq(to.provider(), provider) && to.model() == model.id)?;
            seen.insert(model.id.clone()).then_some((target, model))
        };
        models.filter_map(with_target).collect()
    }

    /// `None` unless an operator has given this name a meaning.
    fn configured(self, name: &str) -> Option<Result<Vec<Target>, ApiError>> {
        match self.providers.named_models.get(name) {
            Some(named) => Some(Ok(self.targets_of(named))),
            None => self.pinned(name),
        }
    }

    fn targets_of(self, named: &Arc<ModelGroup>) -> Vec<Target> {
        let targets = named.targets.iter().filter_map(|entry| {
            let choice = Choice::Named {
                model: named.clone(),
                weight: entry.weight,
            };
            Some((self.target(&entry.provider, &entry.model)?).chosen_as(&named.name, choice))
        });
        targets.collect()
    }

    /// `None` if `name` is not a model configuration of the tenant's or the system's.
    fn pinned(self, name: &str) -> Option<Result<Vec<Target>, ApiError>> {
        let pins = self.providers.pins.get(name)?;
        let applies = |pin: &Arc<Pin>| {
            (pin.configuration.organization_id).is_none_or(|id| id == self.tenant.organization)
        };
        let is_usable = |pin: &&Arc<Pin>| {
            applies(pin) && (self.tenant.uses_system_credentials || !pin.is_on_system_credential)
        };
        let target = |pin: &Arc<Pin>| {
            (self.target_at(&pin.provider, &pin.configuration.model))
                .chosen_as(name, Choice::Pinned(pin.clone()))
        };
        let targets: Vec<_> = pins.iter().filter(is_usable).map(target).collect();
        if !targets.is_empty() {
            return Some(Ok(targets));
        }
        let refusal = || ApiError::ModelNotFound {
            model: name.to_owned(),
            advice: "Its credential is one that this key's organization may not use.".into(),
        };
        pins.iter().any(applies).then(|| Err(refusal()))
    }

    fn by_provider(self, name: &str) -> Result<Target, ApiError> {
        let (provider, model) = self.find(name).ok_or_else(|| not_found(name))?;
        let is_default_home = model.len() == name.len()
            || (self.find(model))
                .is_some_and(|(home, same)| Arc::ptr_eq(home, provider) && same == model);
        Ok(Target::new(provider, model, name, is_default_home))
    }

    fn find<'n>(self, name: &'n str) -> Option<(&'a Arc<Provider>, &'n str)> {
        let local = self.local();
        let lists_it = |local: &&Arc<Provider>| {
            (local.listing_accounts(self.tenant).iter()).any(|account| account.lists(name))
        };
        let as_it_is = |provider| (provider, name);
        let found = (local.filter(lists_it).map(as_it_is))
            .or_else(|| self.claim(name, |provider| provider.is_set_up_for(self.tenant)))
            .or(local.map(as_it_is))
            // That only others have a credential for it says more than that nobody serves it.
            .or_else(|| self.claim(name, Provider::is_set_up_for_anyone));
        found.filter(|(_, model)| model.len() == name.len() || is_model_name(model))
    }

    /// The provider that `name` starts with, or else one whose globs match it.
    fn claim<'n>(
        self,
        name: &'n str,
        counts: impl Fn(&Provider) -> bool,
    ) -> Option<(&'a Arc<Provider>, &'n str)> {
        let providers = || self.providers.all.iter().filter(|p| counts(p));
        if let Some((prefix, model)) = name.split_once('/')
            && let Some(provider) = providers().find(|p| **p.name() == *canonical_name(prefix))
        {
            return Some((provider, model));
        }
        // The operator's globs come before the catalog's, and a kind's namesake before its others.
        let claimants = providers().filter(|p| p.spec.globs().iter().any(|g| g.matches(name)));
        let claimant = claimants.min_by_key(|p| match p.spec.models {
            Some(_) => 0,
            None if !p.is_in_file => 3,
            None if *p.spec.name == p.spec.provider_type.id => 1,
            None => 2,
        });
        claimant.map(|provider| (provider, name))
    }

    fn local(self) -> Option<&'a Arc<Provider>> {
        let local = self.providers.local.as_ref();
        local.filter(|local| local.is_set_up_for(self.tenant))
    }
}

fn not_found(name: &str) -> ApiError {
    let by_prefix = name.split_once('/').filter(|(_, model)| !model.is_empty());
    let by_prefix = by_prefix.and_then(|(id, _)| ProviderType::find(id));
    let by_family =
        || (ProviderType::all().iter()).find(|k| k.models.iter().any(|g| g.matches(name)));
    ApiError::ModelNotFound {
        model: name.to_owned(),
        advice: match by_prefix.or_else(by_family) {
            Some(kind) => format!("Ask the operator to add the provider `{}`.", kind.id),
            None => "GET /v1/models lists the models.".to_owned(),
        },
    }
}
