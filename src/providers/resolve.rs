//! From the name that a client sends to a provider and a model.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::target::Pin;
use super::{Kind, ListedModel, Provider, Providers, Target, Tenant};
use crate::error::ApiError;
use crate::model_pattern::canonical_name;
use crate::payload::is_model_name;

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
    /// Where `name` may go, best first. Only an operator's name has more than one place.
    pub async fn resolve(self, name: &str) -> Result<Vec<Target>, ApiError> {
        if let Some(targets) = self.configured(name) {
            return targets;
        }
        let target = self.by_provider(name)?;
        let Some((local, account)) = self
            .local()
            .and_then(|local| Some((local, local.listing_account(self.tenant)?)))
        else {
            return Ok(vec![target]);
        };
        let provider = target.provider();
        if Arc::ptr_eq(local, provider) || provider.has_served(target.model()) {
            account.renew_listing_in_background(LOCAL_LIST_MAX_AGE);
            return Ok(vec![target]);
        }
        // It may have been pulled a moment ago, and then it must not leave the building.
        Box::pin(account.listing(NEW_NAME_MAX_AGE)).await;
        Ok(vec![self.by_provider(name)?])
    }

    /// A model that `provider` would call by itself. If no other claims the name, this is its home.
    pub fn target_at(self, provider: &Arc<Provider>, model: &str) -> Target {
        let is_home = (self.find(model)).is_none_or(|(home, _)| Arc::ptr_eq(home, provider));
        Target::new(provider, model, model, is_home)
    }

    /// Every model that the tenant can be served, under the shortest name that leads to it. An
    /// operator's name appears once for each of its targets.
    pub async fn models(self) -> Vec<(Target, ListedModel)> {
        let mut names: Vec<_> = self.providers.pins.keys().collect();
        names.sort();
        let mut models: Vec<_> = (names.into_iter())
            .flat_map(|name| {
                self.configured(name)
                    .and_then(Result::ok)
                    .unwrap_or_default()
            })
            .filter_map(|target| {
                let visible = target.configuration().filter(|c| c.is_visible)?;
                let model = ListedModel::named(&visible.name);
                Some((target, model))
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
        let listing = match provider.listing_account(self.tenant) {
            Some(account) => account.listing(max_age).await,
            None => Arc::default(),
        };
        let named = provider.site.named_models().map(ListedModel::named);
        let mut seen = HashSet::new();
        let models = (listing.models.iter().cloned()).chain(named);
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

    /// `None` if `name` is not a model configuration of the tenant's or the system's.
    fn configured(self, name: &str) -> Option<Result<Vec<Target>, ApiError>> {
        let pins = self.providers.pins.get(name)?;
        let applies = |pin: &Arc<Pin>| {
            (pin.configuration.organization_id).is_none_or(|id| id == self.tenant.organization)
        };
        let is_usable = |pin: &&Arc<Pin>| {
            applies(pin) && (self.tenant.uses_system_credentials || !pin.is_on_system_credential)
        };
        let target = |pin: &Arc<Pin>| {
            let home = self.target_at(&pin.provider, &pin.configuration.model);
            Target::pinned(pin, home.is_default_home())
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
            (local.listing_account(self.tenant)).is_some_and(|account| account.lists(name))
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
        let claimants = providers().filter(|p| p.site.globs().iter().any(|g| g.matches(name)));
        let claimant = claimants.min_by_key(|p| match p.site.models {
            Some(_) => 0,
            None if !p.is_in_file => 3,
            None if *p.site.name == p.site.kind.id => 1,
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
    let by_prefix = name.split_once('/').and_then(|(id, _)| Kind::find(id));
    let by_family = || (Kind::all().iter()).find(|k| k.models.iter().any(|g| g.matches(name)));
    ApiError::ModelNotFound {
        model: name.to_owned(),
        advice: match by_prefix.or_else(by_family) {
            Some(kind) => format!("Ask the operator to add the provider `{}`.", kind.id),
            None => "GET /v1/models lists the models.".to_owned(),
        },
    }
}
