//! What the proxy and the admin API share: the state in force, and the ways to change it.

mod alerts;
mod books;
mod budget_use;
mod budgets;
mod cluster;
mod follow;
mod keys;
mod look;
mod restore;
mod scrape;
mod stored_records;
mod traces;
mod writer;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use anyhow::Context;
use arc_swap::ArcSwap;
use tokio::runtime::Handle;
use uuid::Uuid;

pub use budget_use::BudgetUse;
pub use stored_records::StoredRecords;
pub use writer::Writer;

use crate::auth::StoredKeys;
use crate::auth::{AdminToken, CancelReason};
use crate::config::Config;
use crate::limits::{Level, MemoryLimiter, RedisLimiter};
use crate::providers::{ProviderSpec, Providers};
use crate::routing::Router;
use crate::secret::Digest;
use crate::store::Store;
use crate::sync::{CancelSignal, MemoryBudget};
use crate::telemetry::traces::SpanQueue;
use crate::telemetry::{Metrics, log};
use crate::types::UnixMicros;
use crate::usage::UsageBuffer;
use books::Books;
use cluster::Cluster;

/// In one query, or one call to Redis.
const SUBJECTS_AT_A_TIME: usize = 500;

pub struct AppState {
    snapshot: ArcSwap<Snapshot>,
    /// Held from checking a change to publishing it. It has the number of the last that is in force.
    writing: tokio::sync::Mutex<UnixMicros>,
    /// Names this run of this node to the others.
    node: Uuid,
    /// `None` for a config that needs none.
    pub store: Option<Store>,
    /// The store's. Those of the file are in the view.
    pub keys: StoredKeys,
    /// As far as following other nodes' changes has shown.
    is_store_down: AtomicBool,
    /// This node's own. Claims go through the gateway, which knows whether they are shared.
    pub meters: MemoryLimiter,
    cluster: Option<Cluster>,
    journal: UsageBuffer,
    books: tokio::sync::Mutex<Books>,
    /// Runs the admin API and the writing of usage, on a thread that serves no proxied request.
    pub control_runtime: Handle,
    pub metrics: Metrics,
    pub spans: SpanQueue,
    pub memory: MemoryBudget,
    pub draining: CancelSignal<()>,
}

/// One version of the file and the store. Nothing in it changes while a request reads it.
pub struct Snapshot {
    pub config: Arc<Config>,
    pub records: Arc<StoredRecords>,
    pub providers: Providers,
    /// `None` while routing is off.
    pub router: Option<Arc<Router>>,
}

impl Snapshot {
    fn new(config: Arc<Config>, directory: Arc<StoredRecords>, previous: Option<&Self>) -> Self {
        let router = |settings| match previous.and_then(|view| view.router.as_ref()) {
            Some(same) if Arc::ptr_eq(same.settings(), settings) => same.clone(),
            old => Router::new(settings, old.map(Arc::as_ref)).into(),
        };
        Self {
            providers: Providers::assemble(
                &config.providers,
                &config.model_groups,
                &directory.credentials,
                directory.configurations.values(),
                previous.map_or(&Providers::default(), |view| &view.providers),
            ),
            router: config.routing.as_ref().map(router),
            config,
            records: directory,
        }
    }

    pub fn provider_spec(&self, name: &str) -> Option<Arc<ProviderSpec>> {
        ProviderSpec::find(&self.config.providers, name)
    }

    pub fn admin_tokens(&self) -> impl Iterator<Item = &Arc<AdminToken>> {
        (self.config.admin_tokens.iter()).chain(self.records.tokens.values())
    }

    pub fn admin_token(&self, secret: &[u8]) -> Option<Arc<AdminToken>> {
        self.admin_token_with(Digest::of(secret))
    }

    /// A token of an organization that does not exist is no token.
    pub fn admin_token_with(&self, digest: Digest) -> Option<Arc<AdminToken>> {
        let token = self.admin_tokens().find(|token| token.digest == digest)?;
        let organizations = &self.records.organizations;
        let is_orphan = (token.organization_id).is_some_and(|id| !organizations.contains_key(&id));
        (!is_orphan).then(|| token.clone())
    }
}

impl AppState {
    /// There is one for the life of the process, so it needs no reference count.
    pub async fn start(config: Config, office: Handle) -> anyhow::Result<&'static Self> {
        let store = match config.needs_store {
            true => Some(Store::open(&config.startup.store).await?),
            false => None,
        };
        let (node, id) = (Uuid::new_v4(), store.as_ref().map_or("no-store", Store::id));
        let cluster = match &config.startup.cluster {
            Some(settings) => Some(Cluster::new(RedisLimiter::join(settings, id, node).await?)),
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
            true => Store::open_to_read(&config.startup.store).await?,
            false => None,
        };
        let gateway = Self::over(store, None, Uuid::nil(), config, Handle::current()).await?;
        for key in gateway.view().config.keys.all() {
            // Without a store, nothing has been spent.
            gateway
                .meters
                .open_budgets(key.id, &key.budgets, UnixMicros::now());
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
                StoredRecords::load(store).await.context(UNREADABLE)?,
            ),
            None => (UnixMicros(0), StoredRecords::bare()),
        };
        let allowance = MemoryBudget::default();
        allowance.set_limit(config.server.max_buffered_bytes);
        let view = Snapshot::new(config.into(), directory.into(), None);
        let gateway = Box::leak(Box::new(Self {
            snapshot: ArcSwap::from_pointee(view),
            writing: latest_change.into(),
            node,
            cluster,
            is_store_down: false.into(),
            store,
            keys: StoredKeys::default(),
            meters: MemoryLimiter::default(),
            journal: UsageBuffer::default(),
            books: tokio::sync::Mutex::default(),
            control_runtime: office,
            metrics: Metrics::new()?,
            spans: SpanQueue::default(),
            memory: allowance,
            draining: CancelSignal::default(),
        }));
        if let Some(store) = &gateway.store {
            gateway.restore(store).await.context(UNREADABLE)?;
        }
        (gateway.check_apart_from_store(&gateway.view().config)).map_err(anyhow::Error::msg)?;
        Ok(gateway)
    }

    pub fn view(&self) -> Arc<Snapshot> {
        self.snapshot.load_full()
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
            .map(|key| (Level::Key, key.id, &*key.budgets))
            .collect();
        let counted = (self.control_runtime.block_on(self.start_counting(&budgets)))
            .map_err(|error| format!("a new budget needs the store, which failed: {error}"))?;
        config.keys.succeed(&previous.config.keys);
        self.memory.set_limit(config.server.max_buffered_bytes);
        log::configure(config.logging);
        let view = Snapshot::new(config.into(), previous.records.clone(), Some(&previous));
        self.snapshot.store(view.into());
        for key in self.view().config.keys.all() {
            self.meters.retain_budgets(key.id, &key.budgets);
        }
        self.control_runtime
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
        for organization in self.view().records.organizations.values() {
            organization.cancel.cancel(CancelReason::Shutdown);
        }
    }

    /// For the holder of `writing`.
    fn edit_directory(&self, edit: impl FnOnce(&mut StoredRecords)) {
        let previous = self.view();
        let mut directory = StoredRecords::clone(&previous.records);
        edit(&mut directory);
        let view = Snapshot::new(previous.config.clone(), directory.into(), Some(&previous));
        self.snapshot.store(view.into());
    }
}
