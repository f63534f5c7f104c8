//! From the name that a client sends to a provider and a model.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::{Kind, ListedModel, Provider, canonical_name};
use crate::error::ApiError;

const LIST_MAX_AGE: Duration = Duration::from_secs(300);
/// People pull models into `local` and expect to see them.
const LOCAL_LIST_MAX_AGE: Duration = Duration::from_secs(30);
/// How fresh `local`'s list must be before a name that is new to another provider goes there.
const NEW_NAME_MAX_AGE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Providers {
    /// In the order of the file.
    all: Vec<Arc<Provider>>,
}

/// A model at a provider.
#[derive(Clone)]
pub struct Target {
    provider: Arc<Provider>,
    /// `provider/model`
    qualified: String,
    /// What the client wrote, where that is not the model alone.
    requested: Option<String>,
    is_default_home: bool,
}

impl Target {
    pub fn provider(&self) -> &Arc<Provider> {
        &self.provider
    }

    /// The name that the provider gets.
    pub fn model(&self) -> &str {
        &self.qualified[self.provider.name.len() + 1..]
    }

    pub fn qualified(&self) -> &str {
        &self.qualified
    }

    pub fn requested(&self) -> &str {
        self.requested.as_deref().unwrap_or(self.model())
    }

    /// Whether the model's name alone leads here.
    pub fn is_default_home(&self) -> bool {
        self.is_default_home
    }
}

impl Providers {
    pub fn new(providers: Vec<Provider>) -> Self {
        Self {
            all: providers.into_iter().map(Arc::new).collect(),
        }
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.all.iter().map(|provider| &*provider.name)
    }

    /// Takes over what `previous` knew of the providers that are still at the same address.
    pub fn succeed(&mut self, previous: &Self) {
        let address = |provider: &Provider| {
            let account = provider.account.as_ref();
            account.map(|account| account.client.base_url().clone())
        };
        for provider in self.all.iter_mut().filter_map(Arc::get_mut) {
            let same = previous.named(&provider.name);
            if let Some(same) = same.filter(|same| address(same) == address(provider)) {
                same.roster.expire();
                provider.roster = same.roster.clone();
            }
        }
    }

    /// Starts to learn what `local` has, so that the first request need not wait for it.
    pub fn warm_up(&self) {
        if let Some(local) = self.local() {
            local.renew_listing_in_background(LOCAL_LIST_MAX_AGE);
        }
    }

    pub async fn resolve(&self, name: &str) -> Result<Target, ApiError> {
        let target = self.resolve_as_known(name)?;
        let provider = &target.provider;
        match self.local().filter(|local| !Arc::ptr_eq(local, provider)) {
            // It may have been pulled a moment ago, and then it must not leave the building.
            Some(local) if !provider.roster.has_served(target.model()) => {
                Box::pin(local.listing(NEW_NAME_MAX_AGE)).await;
                self.resolve_as_known(name)
            }
            _ => {
                self.warm_up();
                Ok(target)
            }
        }
    }

    /// Every model that a provider lists or the operator has named, under the shortest name that
    /// leads to it.
    pub async fn models(&self) -> Vec<(Target, ListedModel)> {
        let listings = join_all(self.all.iter().map(|provider| {
            provider.listing(if provider.is_ollama_like() {
                LOCAL_LIST_MAX_AGE
            } else {
                LIST_MAX_AGE
            })
        }))
        .await;
        let mut models = Vec::new();
        for (provider, listing) in self.all.iter().zip(listings) {
            let is_usable = provider.account.is_some() || provider.kind.is_echo();
            let named = provider.named_models().filter(|_| is_usable);
            let mut seen = HashSet::new();
            for model in (listing.models.iter().cloned()).chain(named.map(ListedModel::named)) {
                let names = [model.id.clone(), format!("{}/{}", provider.name, model.id)];
                let target = (names.iter())
                    .filter_map(|name| self.resolve_as_known(name).ok())
                    .find(|to| Arc::ptr_eq(&to.provider, provider) && to.model() == model.id);
                if let Some(target) = target.filter(|_| seen.insert(model.id.clone())) {
                    models.push((target, model));
                }
            }
        }
        models
    }

    /// A model that `provider` would call on its own. If no other claims the name, this is its home.
    pub fn target_at(&self, provider: &Arc<Provider>, model: &str) -> Target {
        Target {
            provider: provider.clone(),
            qualified: [&provider.name, "/", model].concat(),
            requested: None,
            is_default_home: (self.find(model)).is_none_or(|(home, _)| Arc::ptr_eq(home, provider)),
        }
    }

    fn resolve_as_known(&self, name: &str) -> Result<Target, ApiError> {
        let (provider, model) = self.find(name).ok_or_else(|| not_found(name))?;
        let is_bare = model.len() == name.len();
        Ok(Target {
            provider: provider.clone(),
            qualified: [&provider.name, "/", model].concat(),
            requested: (!is_bare).then(|| name.to_owned()),
            is_default_home: is_bare
                || (self.find(model))
                    .is_some_and(|(home, same)| Arc::ptr_eq(home, provider) && same == model),
        })
    }

    fn find<'a>(&self, name: &'a str) -> Option<(&Arc<Provider>, &'a str)> {
        let local = self.local();
        if let Some(local) = local.filter(|local| local.lists(name)) {
            return Some((local, name));
        }
        if let Some((prefix, model)) = name.split_once('/')
            && let Some(provider) = self.named(canonical_name(prefix))
        {
            return crate::payload::is_model_name(model).then_some((provider, model));
        }
        // The operator's globs come before the catalog's, and a kind's namesake before its others.
        let claimants = (self.all.iter()).filter(|p| p.globs().iter().any(|g| g.matches(name)));
        let claimant = claimants.min_by_key(|p| match p.models {
            Some(_) => 0,
            None if *p.name == p.kind.id => 1,
            None => 2,
        });
        claimant.or(local).map(|provider| (provider, name))
    }

    fn named(&self, name: &str) -> Option<&Arc<Provider>> {
        self.all.iter().find(|provider| &*provider.name == name)
    }

    fn local(&self) -> Option<&Arc<Provider>> {
        (self.named("local")).or_else(|| self.all.iter().find(|p| p.kind.id == "local"))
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
