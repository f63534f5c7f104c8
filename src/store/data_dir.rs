//! The data folder: its lock, and the files in it. Only their owner can read them.

use std::fmt::Display;
use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};

use super::MasterKey;
use crate::types::decode_text;

pub struct DataDir<'a>(pub &'a Path);

impl DataDir<'_> {
    pub fn database(&self) -> PathBuf {
        self.0.join("gateway.db")
    }

    /// After a crash, SQLite's latest changes are only in this file.
    pub fn write_ahead_log(&self) -> PathBuf {
        self.0.join("gateway.db-wal")
    }

    pub fn key_file(&self) -> PathBuf {
        self.0.join("master.key")
    }

    /// Holds the new master key while a rekey is in progress.
    pub fn next_key_file(&self) -> PathBuf {
        self.0.join("master.key.next")
    }

    /// Creates the folder if needed, and locks it. The lock is released when the process ends, even
    /// in a crash.
    pub fn lock(&self) -> anyhow::Result<File> {
        let data_dir = self.0.display();
        let lock = (self
            .create()
            .and_then(|()| private_file().create(true).open(self.0.join("lock"))))
        .with_context(|| {
            format!("can't use {data_dir}; set `data_dir` to a folder that can be written")
        })?;
        match lock.try_lock() {
            Ok(()) => Ok(lock),
            Err(TryLockError::WouldBlock) => bail!(
                "the store in {data_dir} is in use by another llm-gateway process. Stop that one, or \
                 give this one another `data_dir`."
            ),
            Err(TryLockError::Error(error)) => Err(error).context(format!("can't lock {data_dir}")),
        }
    }

    fn create(&self) -> io::Result<()> {
        DirBuilder::new().recursive(true).mode(0o700).create(self.0)
    }

    /// Checks a folder that has no database for signs that it once had one.
    pub fn check_for_lost_database(&self) -> anyhow::Result<()> {
        let data_dir = self.0.display();
        ensure!(
            !self.write_ahead_log().exists(),
            "{data_dir} has a gateway.db-wal but no gateway.db, and SQLite would replay that log over \
             a new store. Nothing was changed. Put its gateway.db back; or restore a backup into, \
             or start afresh in, an empty `data_dir`."
        );
        if self.key_file().exists() {
            tracing::warn!(
                "{data_dir} has a master.key but no gateway.db, so its store may have been lost. \
                 Starting with an empty one; if there was another, stop the gateway and restore a \
                 backup into an empty `data_dir`"
            );
        }
        Ok(())
    }

    pub fn create_temp_database(&self) -> io::Result<PathBuf> {
        let temp_file = self.0.join("gateway.db.draft");
        private_file()
            .create(true)
            .truncate(true)
            .open(&temp_file)?;
        Ok(temp_file)
    }

    /// The key for a new store: the configured one, else the one in the folder, else a generated
    /// one.
    pub fn initial_master_key(&self, configured: Option<&MasterKey>) -> anyhow::Result<MasterKey> {
        if let Some(key) = configured {
            return Ok(key.clone());
        }
        if let Some(key) = read_key(&self.key_file())? {
            return Ok(key);
        }
        let key = MasterKey::generate()?;
        self.create()?;
        write_key(&self.key_file(), &key)?;
        Ok(key)
    }

    /// Finds the master key with this `id`. Also completes a rekey that was interrupted after its
    /// commit.
    pub fn master_key(
        &self,
        configured: Option<&MasterKey>,
        id: &str,
    ) -> anyhow::Result<MasterKey> {
        let file = self.key_file();
        let (found, source) = match configured {
            Some(key) => (Some(key.clone()), "`store.master_key`".to_owned()),
            None => {
                if read_key(&self.next_key_file())?.is_some_and(|next| next.id() == id) {
                    rename_durably(&self.next_key_file(), &file)?;
                }
                (read_key(&file)?, file.display().to_string())
            }
        };
        let problem = match found {
            Some(key) if key.id() == id => return Ok(key),
            Some(key) => format!("is another master key ({})", key.id()),
            None => "is missing".to_owned(),
        };
        bail!(
            "the store is encrypted under the master key {id}, and {source} {problem}. Nothing was \
             changed. Put the right key back."
        )
    }
}

pub fn read_key(path: &Path) -> anyhow::Result<Option<MasterKey>> {
    let name = path.display();
    match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error).context(format!("can't read the master key {name}")),
        Ok(bytes) => {
            let invalid = |problem: &dyn Display| anyhow!("the master key {name} {problem}");
            let text = decode_text(&bytes).map_err(|problem| invalid(&problem))?;
            text.parse().map(Some).map_err(|problem| invalid(&problem))
        }
    }
}

/// Writes the file atomically, so a crash leaves it either complete or absent.
pub fn write_key(path: &Path, key: &MasterKey) -> anyhow::Result<()> {
    let temp_file = path.with_added_extension("draft");
    let write = || {
        let mut file = private_file()
            .create(true)
            .truncate(true)
            .open(&temp_file)?;
        writeln!(file, "{}", key.to_hex())?;
        rename_durably(&temp_file, path)
    };
    write().with_context(|| format!("can't write the master key {}", path.display()))
}

pub fn rename_durably(from: &Path, to: &Path) -> io::Result<()> {
    File::open(from)?.sync_all()?;
    fs::rename(from, to)?;
    sync_parent_dir(to)
}

/// Like [`rename_durably`], but fails instead of replacing a file.
pub fn rename_to_new(from: &Path, to: &Path) -> io::Result<()> {
    File::open(from)?.sync_all()?;
    match fs::hard_link(from, to) {
        Ok(()) => fs::remove_file(from)?,
        // Not every file system supports hard links.
        Err(_) if to.symlink_metadata().is_err() => fs::rename(from, to)?,
        Err(error) => return Err(error),
    }
    sync_parent_dir(to)
}

fn sync_parent_dir(file: &Path) -> io::Result<()> {
    File::open(std::path::absolute(file)?.parent().unwrap_or(file))?.sync_all()
}

pub fn private_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).mode(0o600);
    options
}
