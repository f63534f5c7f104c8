//! What the proxy and the admin API share: the state in force, and the ways to change it.

mod directory;
mod writer;

use std::sync::{Arc, Mutex};

use anyhow::Context;
use arc_swap::ArcSwap;

pub use directory::Directory;
pub use writer::Writer;

use crate::config::Config;
use crate::keys::Cutoff;
use crate::providers::{Providers, Site};
use crate::secret::Digest;
use crate::store::Store;
use crate::sync::{Allowance, Latch, lock};
use crate::telemetry::{Metrics, log};
use crate::tenancy::AdminToken;

pub struct Gateway {
    view: ArcSwap<View>,
    /// Held while the next view is made from the last.
    publishing: Mutex<()>,
    /// Held from checking a change to publishing it.
    writing: tokio::sync::Mutex<()>,
    /// `None` for a config that needs none.
    pub store: Option<Store>,
    pub metrics: Metrics,
    pub allowance: Allowance,
    pub draining: Latch<()>,
}

/// One version of the file and the store. Nothing in it changes while a request reads it.
pub struct View {
    pub config: Arc<Config>,
    pub directory: Arc<Directory>,
    pub providers: Providers,
}

impl View {
    fn new(config: Arc<Config>, directory: Arc<Directory>, previous: &Providers) -> Self {
        let configurations = directory.configurations.values();
        Self {
            providers: Providers::assemble(
                &config.sites,
                &directory.credentials,
                configurations,
                previous,
            ),
            config,
            directory,
        }
    }

    pub fn site(&self, name: &str) -> Option<Arc<Site>> {
        Site::find(&self.config.sites, name)
    }

    pub fn admin_tokens(&self) -> impl Iterator<Item = &Arc<AdminToken>> {
        (self.config.admin_tokens.iter()).chain(self.directory.tokens.values())
    }

    /// A token of an organization that does not exist is no token.
    pub fn admin_token(&self, secret: &[u8]) -> Option<Arc<AdminToken>> {
        let digest = Digest::of(secret);
        let token = self.admin_tokens().find(|token| token.digest == digest)?;
        let organizations = &self.directory.organizations;
        let is_orphan = (token.organization_id).is_some_and(|id| !organizations.contains_key(&id));
        (!is_orphan).then(|| token.clone())
    }
}

impl Gateway {
    /// There is one for the life of the process, so it needs no reference count.
    pub async fn start(config: Config) -> anyhow::Result<&'static Self> {
        let (store, directory) = if config.needs_store {
            let store = Store::open(&config.fixed.store).await?;
            let directory = Directory::load(&store).await;
            let advice = "can't read the store, and nothing was changed; restore a backup";
            (Some(store), directory.context(advice)?)
        } else {
            (None, Directory::bare())
        };
        let allowance = Allowance::default();
        allowance.set_limit(config.server.max_buffered_bytes);
        let view = View::new(config.into(), directory.into(), &Providers::default());
        view.providers.warm_up();
        Ok(Box::leak(Box::new(Self {
            view: ArcSwap::from_pointee(view),
            publishing: Mutex::default(),
            writing: tokio::sync::Mutex::default(),
            store,
            metrics: Metrics::new()?,
            allowance,
            draining: Latch::default(),
        })))
    }

    pub fn view(&self) -> Arc<View> {
        self.view.load_full()
    }

    /// Puts `config` in force, whole or not at all. The error says what needs a restart.
    pub fn reconfigure(&self, mut config: Config) -> Result<(), String> {
        let _only_publisher = lock(&self.publishing);
        let previous = self.view();
        config.check_succeeds(&previous.config, self.store.is_some())?;
        config.keys.succeed(&previous.config.keys);
        self.allowance.set_limit(config.server.max_buffered_bytes);
        log::configure(config.logging);
        let view = View::new(
            config.into(),
            previous.directory.clone(),
            &previous.providers,
        );
        view.providers.warm_up();
        self.view.store(view.into());
        Ok(())
    }

    pub fn end_all_streams(&self) {
        for organization in self.view().directory.organizations.values() {
            organization.cutoff.trip(Cutoff::Shutdown);
        }
    }

    pub async fn keep_saving(&self) {
        loop {
            tokio::time::sleep(std::time::Duration::from_secs(10)).await;
            if let Err(error) = self.save_activity().await {
                tracing::warn!("the store failed, and will be tried again: {error}");
            }
        }
    }

    pub async fn stop(&self) {
        if let Err(error) = self.save_activity().await {
            tracing::error!("the store failed: {error}");
        }
        if let Some(store) = &self.store {
            store.close().await;
        }
    }

    /// Writes what requests have noted since the last time.
    async fn save_activity(&self) -> sqlx::Result<()> {
        let view = self.view();
        let unsaved: Vec<_> = (view.directory.credentials.values())
            .filter_map(|credential| Some((credential.id, credential.last_use.unsaved()?)))
            .collect();
        if let Some(store) = self.store.as_ref().filter(|_| !unsaved.is_empty()) {
            store.save_last_uses(&unsaved).await?;
            for (id, at) in unsaved {
                view.directory.credentials[&id].last_use.mark_saved(at);
            }
        }
        Ok(())
    }

    fn edit_directory(&self, edit: impl FnOnce(&mut Directory)) {
        let _only_publisher = lock(&self.publishing);
        let previous = self.view();
        let mut directory = Directory::clone(&previous.directory);
        edit(&mut directory);
        let view = View::new(
            previous.config.clone(),
            directory.into(),
            &previous.providers,
        );
        self.view.store(view.into());
    }
}
