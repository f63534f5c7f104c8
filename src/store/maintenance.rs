//! Backing a store up, and changing its master key.

use std::fs;
use std::path::Path;

use anyhow::{Context, anyhow, bail, ensure};
use sqlx::{Connection, SqliteConnection};

use super::connection::Pool;
use super::folder::{self, Folder};
use super::records::put_sealed;
use super::sql::{Row, sql};
use super::sqlite::{open_checked, options};
use super::{MasterKey, StoreSettings, postgres};

/// Writes a consistent copy, also while a gateway is serving. The master key is not in it.
pub async fn backup(settings: &StoreSettings, destination: &Path) -> anyhow::Result<()> {
    if let Some(url) = &settings.url {
        bail!("the store is in {url}; back that up with its own tools, such as pg_dump");
    }
    let database = existing(settings)?.database();
    let name = destination.display();
    ensure!(
        destination.symlink_metadata().is_err(),
        "{name} exists already; name another file"
    );
    let failure = |error| anyhow!("can't back {} up to {name}: {error}", database.display());
    let extension = format!("{:016x}.partial", rand::random::<u64>());
    let draft = std::path::absolute(destination)?.with_added_extension(extension);
    (folder::private().create_new(true).open(&draft)).map_err(|error| failure(error.into()))?;
    let copying = async {
        let mut connection = SqliteConnection::connect_with(&options(&database)).await?;
        let path = draft.to_str().context("the path is not UTF-8")?;
        sqlx::query("VACUUM INTO $1")
            .bind(path)
            .execute(&mut connection)
            .await?;
        connection.close().await?;
        anyhow::Ok(folder::rename_to_new(&draft, destination)?)
    };
    copying.await.map_err(|error| {
        let _ = fs::remove_file(&draft);
        failure(error)
    })
}

/// Re-encrypts every secret, and gives how many there are. It can be stopped at any point and run
/// again: the store changes in one transaction, and a key file is replaced only after that.
pub async fn rekey(settings: &StoreSettings, given: Option<MasterKey>) -> anyhow::Result<usize> {
    let folder = Folder(&settings.data_dir);
    let configured = settings.master_key.as_ref();
    let key_with_id = |id: &str| {
        // With a configured key, an earlier run may have committed before the config was changed.
        let already_given = (given.as_ref()).filter(|key| configured.is_some() && key.id() == id);
        folder.master_key(already_given.or(configured), id)
    };
    let (pool, old, _lock) = if let Some(url) = &settings.url {
        let pool = postgres::connect_alone(url, settings).await?;
        let store = postgres::checked(pool, url, key_with_id).await?;
        (store.pool, store.master_key, None)
    } else {
        let lock = existing(settings)?.claim()?;
        let (pool, old) = open_checked(&folder, key_with_id).await?;
        (Pool::Sqlite(pool), old, Some(lock))
    };
    let new = match (given, configured) {
        (Some(given), _) => given,
        (None, None) => MasterKey::generate()?,
        (None, Some(_)) => bail!(
            "the master key is in the config, so give the new one in LLM_GATEWAY_NEW_MASTER_KEY \
             or on stdin"
        ),
    };
    if configured.is_none() {
        folder::write_key(&folder.next_key_file(), &new)?;
    }
    let count =
        (reseal(&pool, &old, &new).await).context("the store is still under its old key")?;
    if configured.is_none() {
        folder::rename_durably(&folder.next_key_file(), &folder.key_file())?;
    }
    // Closing the last connection also removes the log, with the old ciphertexts in it.
    pool.close().await;
    Ok(count)
}

async fn reseal(pool: &Pool, old: &MasterKey, new: &MasterKey) -> anyhow::Result<usize> {
    let mut transaction = pool.transaction().await?;
    let read = |row: &Row| Ok((row.get::<String>(0)?, row.get::<String>(1)?));
    let rows = transaction
        .all(sql!("SELECT credential_id, sealed FROM secrets"), read)
        .await?;
    for (id, sealed) in &rows {
        let plain = (old.open(id, sealed))
            .with_context(|| format!("the secrets of the credential {id} are damaged"))?;
        put_sealed(&mut transaction, id, &new.id(), &new.seal(id, &plain)).await?;
    }
    let text = "UPDATE settings SET value = ? WHERE name = 'master_key_id'";
    transaction.execute(sql!(text, new.id())).await?;
    transaction.commit().await?;
    Ok(rows.len())
}

pub(super) fn existing(settings: &StoreSettings) -> anyhow::Result<Folder<'_>> {
    let folder = Folder(&settings.data_dir);
    let name = folder.0.display();
    ensure!(
        folder.database().exists(),
        "there is no store in {name}; check `data_dir`"
    );
    Ok(folder)
}
