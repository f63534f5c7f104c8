//! Opens a store in PostgreSQL, perhaps at the same moment as other nodes.

use std::fmt;
use std::str::FromStr;

use anyhow::{anyhow, ensure};
use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::{ConnectOptions, Connection as _};
use uuid::Uuid;

use super::connection::{Connection, Pool, within};
use super::folder::Folder;
use super::sql::sql;
use super::{MasterKey, Store, StoreSettings, changes, inspection, migrator};

/// What a node's connections are called at the server, unless its URL says otherwise.
const NODE: &str = "llm-gateway";
const COMMAND: &str = "llm-gateway command";

/// It is shown without its user and password.
#[derive(Clone)]
pub struct PostgresUrl {
    text: String,
    options: Box<PgConnectOptions>,
}

impl FromStr for PostgresUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const ADVICE: &str = "must be as in postgres://USER:PASSWORD@HOST:5432/DATABASE, with any \
                              `@`, `/`, `?` or `#` in the password percent-encoded";
        let rest = (text
            .strip_prefix("postgres://")
            .or(text.strip_prefix("postgresql://")))
        .ok_or(ADVICE)?;
        if crate::secret::has_stray_password(rest) {
            return Err(ADVICE);
        }
        let options = text
            .parse::<PgConnectOptions>()
            .or(Err(ADVICE))?
            .disable_statement_logging();
        Ok(Self {
            text: text.into(),
            options: options.into(),
        })
    }
}

impl PartialEq for PostgresUrl {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl fmt::Display for PostgresUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (host, port) = (self.options.get_host(), self.options.get_port());
        write!(
            f,
            "PostgreSQL at {host}:{port}/{}",
            self.options.get_database().unwrap_or_default()
        )
    }
}

pub async fn open(url: &PostgresUrl, settings: &StoreSettings) -> anyhow::Result<Store> {
    let pool = connect(url, settings, NODE, true).await?;
    let (folder, configured) = (Folder(&settings.data_dir), settings.master_key.as_ref());
    let mut first = pool.transaction().await?;
    changes::take_turn(&mut first).await?;
    if !has_settings(&mut first).await? {
        put_settings(&mut first, &folder.first_master_key(configured)?).await?;
    }
    first.commit().await?;
    checked(pool, url, |id| folder.master_key(configured, id)).await
}

pub async fn open_to_read(
    url: &PostgresUrl,
    settings: &StoreSettings,
) -> anyhow::Result<Option<Store>> {
    let pool = connect(url, settings, COMMAND, false).await?;
    if !has_table(&mut pool.connection().await?, "settings").await? {
        return Ok(None);
    }
    let key_with_id =
        |id: &str| Folder(&settings.data_dir).master_key(settings.master_key.as_ref(), id);
    checked(pool, url, key_with_id).await.map(Some)
}

/// For a command that must have the store to itself.
pub async fn connect_alone(url: &PostgresUrl, settings: &StoreSettings) -> anyhow::Result<Pool> {
    let pool = connect(url, settings, COMMAND, true).await?;
    let nodes = "SELECT COUNT(*) FROM pg_stat_activity WHERE datname = current_database() AND application_name = ?";
    let connections = pool
        .connection()
        .await?
        .one(sql!(nodes, NODE), |row| row.count(0))
        .await?;
    ensure!(
        connections == 0,
        "the store in {url} is in use by a gateway. Nothing was changed. Stop every node first."
    );
    Ok(pool)
}

pub async fn put_settings(connection: &mut Connection, master_key: &MasterKey) -> sqlx::Result<()> {
    let text = "INSERT INTO settings (name, value) VALUES ('master_key_id', ?), ('store_id', ?)";
    connection
        .execute(sql!(text, master_key.id(), Uuid::new_v4()))
        .await
        .map(drop)
}

pub async fn checked(
    pool: Pool,
    url: &PostgresUrl,
    key_with_id: impl FnOnce(&str) -> anyhow::Result<MasterKey>,
) -> anyhow::Result<Store> {
    let mut connection = pool.connection().await?;
    let master_key = key_with_id(&inspection::setting(&mut connection, "master_key_id").await?)
        .map_err(|error| anyhow!("{url}: {error} Every node needs the same `store.master_key`."))?;
    inspection::check_secrets(&mut connection, &master_key).await?;
    let id = inspection::setting(&mut connection, "store_id").await?;
    Ok(Store {
        pool,
        master_key,
        id,
        _lock: None,
    })
}

async fn connect(
    url: &PostgresUrl,
    settings: &StoreSettings,
    name: &str,
    migrates: bool,
) -> anyhow::Result<Pool> {
    let mut options = PgConnectOptions::clone(&url.options);
    if name == COMMAND || options.get_application_name().is_none() {
        options = options.application_name(name);
    }
    // Not through the pool, which would try again and then report only that its time was up.
    let mut first = (within(settings.timeout, options.connect()).await)
        .map_err(|error| anyhow!("can't connect to {url}: {error}. Check `store.url`."))?;
    let pool = PgPoolOptions::new()
        .max_connections(8)
        .acquire_timeout(settings.timeout);
    let pool = Pool::Postgres(pool.connect_lazy_with(options), settings.timeout);
    let mut connection = pool.connection().await?;
    let is_newer = has_table(&mut connection, "_sqlx_migrations").await?
        && inspection::is_from_a_newer_gateway(&mut connection).await?;
    ensure!(
        !is_newer,
        "the store in {url} was written by a newer llm-gateway. Nothing was changed. Run that."
    );
    if migrates {
        // It takes a lock of the server's, so nodes that start together take turns.
        let migrating = migrator().run_direct(None, &mut first, false).await;
        migrating.map_err(|error| anyhow!("can't upgrade the store in {url}: {error}"))?;
    }
    first.close().await?;
    Ok(pool)
}

async fn has_table(connection: &mut Connection, name: &str) -> sqlx::Result<bool> {
    connection
        .one(sql!("SELECT to_regclass(?) IS NOT NULL", name), |row| {
            row.get(0)
        })
        .await
}

async fn has_settings(connection: &mut Connection) -> sqlx::Result<bool> {
    connection
        .one(sql!("SELECT EXISTS (SELECT 1 FROM settings)"), |row| {
            row.get(0)
        })
        .await
}
