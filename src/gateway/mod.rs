//! What the proxy and the admin API share: the state in force, and the ways to change it.

mod alerts;
mod books;
mod budget_use;
mod budgets;
mod cluster;
mod directory;
mod follow;
mod keys;
mod look;
mod restore;
mod scrape;
mod traces;
mod writer;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use anyhow::Context;
use arc_swap::ArcSwap;
use tokio::runtime::Handle;
use uuid::Uuid;

pub use budget_use::BudgetUse;
pub use directory::Directory;
pub use writer::Writer;

use crate::config::Config;
use crate::keys::StoredKeys;
use crate::limits::{Holder, MemoryMeters, RedisMeters};
use crate::moment::Moment;
use crate::providers::{Providers, Site};
use crate::routing::Router;
use crate::secret::Digest;
use crate::store::Store;
use crate::sync::{Allowance, Latch};
use crate::telemetry::traces::Outbox;
use crate::telemetry::{Metrics, log};
use crate::tenancy::{AdminToken, Cutoff};
use crate::usage::Journal;
use books::Books;
use cluster::Cluster;

/// In one query, or one call to Redis.
const SUBJECTS_AT_A_TIME: usize = 500;

pub struct Gateway {
    view: ArcSwap<View>,
    /// Held from checking a change to publishing it. It has the number of the last that is in force.
    writing: tokio::sync::Mutex<Moment>,
    /// Names this run of this node to the others.
    node: Uuid,
    /// `None` for a config that needs none.
    pub store: Option<Store>,
    /// The store's. Those of the file are in the view.
    pub keys: StoredKeys,
    /// As far as following other nodes' changes has shown.
    is_store_down: AtomicBool,
    /// This node's own. Claims go through the gateway, which knows whether they are shared.
    pub meters: MemoryMeters,
    cluster: Option<Cluster>,
    journal: Journal,
    books: tokio::sync::Mutex<Books>,
    /// Runs the admin API and the writing of usage, on a thread that serves no proxied request.
    pub office: Handle,
    pub metrics: Metrics,
    pub outbox: Outbox,
    pub allowance: Allowance,
    pub draining: Latch<()>,
}

/// One version of the file and the store. Nothing in it changes while a request reads it.
pub struct View {
    pub config: Arc<Config>,
    pub directory: Arc<Directory>,
    pub providers: Providers,
    /// `None` while routing is off.
    pub router: Option<Arc<Router>>,
}

impl View {
    fn new(config: Arc<Config>, directory: Arc<Directory>, previous: Option<&Self>) -> Self {
        let router = |settings| match previous.and_then(|view| view.router.as_ref()) {
            Some(same) if Arc::ptr_eq(same.settings(), settings) => same.clone(),
            old => Router::new(settings, old.map(Arc::as_ref)).into(),
        };
        Self {
            providers: Providers::assemble(
                &config.sites,
                &config.named_models,
                &directory.credentials,
                directory.configurations.values(),
                previous.map_or(&Providers::default(), |view| &view.providers),
            ),
            router: config.routing.as_ref().map(router),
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

    pub fn admin_token(&self, secret: &[u8]) -> Option<Arc<AdminToken>> {
        self.admin_token_with(Digest::of(secret))
    }

    /// A token of an organization that does not exist is no token.
    pub fn admin_token_with(&self, digest: Digest) -> Option<Arc<AdminToken>> {
        let token = self.admin_tokens().find(|token| token.digest == digest)?;
        let organizations = &self.directory.organizations;
        let is_orphan = (token.organization_id).is_some_and(|id| !organizations.contains_key(&id));
        (!is_orphan).then(|| token.clone())
    }
}

impl Gateway {
    /// There is one for the life of the process, so it needs no reference count.
    pub async fn start(config: Config, office: Handle) -> anyhow::Result<&'static Self> {
        let store = match config.needs_store {
            true => Some(Store::open(&config.fixed.store).await?),
            false => None,
        };
        let (node, id) = (Uuid::new_v4(), store.as_ref().map_or("no-store", Store::id));
        let cluster = match &config.fixed.cluster {
            Some(settings) => Some(Cluster::new(RedisMeters::join(settings, id, node).await?)),
            None => None,
        };
        let gateway = Self::over(store, cluster, node, config, office).await?;
        // The file may have had other budgets on the nodes that ran until now.
        let in_file = gateway.subjects(gateway.view().config.keys.all().map(|key| key.id));
        gateway.count_anew(in_file).await;
        Ok(gateway)
    }

    /// For a command that asks what a gateway would do, perhaps beside one that is running. It
    /// reads the store if there is one, and writes nothing.
    pub async fn onlooker(config: Config) -> anyhow::Result<&'static Self> {
        let store = match config.needs_store {
            true => Store::open_to_read(&config.fixed.store).await?,
            false => None,
        };
        let gateway = Self::over(store, None, Uuid::nil(), config, Handle::current()).await?;
        for key in gateway.view().config.keys.all() {
            // Without a store, nothing has been spent.
            gateway
                .meters
                .open_tallies(key.id, &key.budgets, Moment::now());
            gateway.meters.finish_seeding(key.id);
        }
        Ok(gateway)
    }

    async fn over(
        store: Option<Store>,
        cluster: Option<Cluster>,
        node: Uuid,
        config: Config,
        office: Handle,
    ) -> anyhow::Result<&'static Self> {
        const UNREADABLE: &str = "can't read the store, and nothing was changed; restore a backup into an empty `data_dir`";
        let (latest_change, directory) = match &store {
            // In this order, so that what changes meanwhile is applied again and not missed.
            Some(store) => (
                store.latest_change().await.context(UNREADABLE)?,
                Directory::load(store).await.context(UNREADABLE)?,
            ),
            None => (Moment(0), Directory::bare()),
        };
        let allowance = Allowance::default();
        allowance.set_limit(config.server.max_buffered_bytes);
        let view = View::new(config.into(), directory.into(), None);
        let gateway = Box::leak(Box::new(Self {
            view: ArcSwap::from_pointee(view),
            writing: latest_change.into(),
            node,
            cluster,
            is_store_down: false.into(),
            store,
            keys: StoredKeys::default(),
            meters: MemoryMeters::default(),
            journal: Journal::default(),
            books: tokio::sync::Mutex::default(),
            office,
            metrics: Metrics::new()?,
            outbox: Outbox::default(),
            allowance,
            draining: Latch::default(),
        }));
        if let Some(store) = &gateway.store {
            gateway.restore(store).await.context(UNREADABLE)?;
        }
        (gateway.check_apart_from_store(&gateway.view().config)).map_err(anyhow::Error::msg)?;
        Ok(gateway)
    }

    pub fn view(&self) -> Arc<View> {
        self.view.load_full()
    }

    /// Puts `config` in force, whole or not at all. It blocks, so no task may call it.
    pub fn reconfigure(&self, mut config: Config) -> Result<(), String> {
        let _only_writer = self.writing.blocking_lock();
        let previous = self.view();
        config.check_succeeds(&previous.config, self.store.is_some())?;
        self.check_apart_from_store(&config)?;
        let budgets: Vec<_> = config
            .keys
            .all()
            .map(|key| (Holder::Key, key.id, &*key.budgets))
            .collect();
        let counted = (self.office.block_on(self.start_counting(&budgets)))
            .map_err(|error| format!("a new budget needs the store, which failed: {error}"))?;
        config.keys.succeed(&previous.config.keys);
        self.allowance.set_limit(config.server.max_buffered_bytes);
        log::configure(config.logging);
        let view = View::new(config.into(), previous.directory.clone(), Some(&previous));
        self.view.store(view.into());
        for key in self.view().config.keys.all() {
            self.meters.keep_tallies(key.id, &key.budgets);
        }
        self.office
            .block_on(self.count_anew(self.subjects(counted.into_iter().map(|(_, id)| id))));
        Ok(())
    }

    pub async fn keep_checking_endpoints(&self) {
        loop {
            let until_next = self.view().providers.check_endpoints();
            tokio::time::sleep(until_next).await;
        }
    }

    pub fn end_all_streams(&self) {
        for organization in self.view().directory.organizations.values() {
            organization.cutoff.trip(Cutoff::Shutdown);
        }
    }

    /// For the holder of `writing`.
    fn edit_directory(&self, edit: impl FnOnce(&mut Directory)) {
        let previous = self.view();
        let mut directory = Directory::clone(&previous.directory);
        edit(&mut directory);
        let view = View::new(previous.config.clone(), directory.into(), Some(&previous));
        self.view.store(view.into());
    }
}
