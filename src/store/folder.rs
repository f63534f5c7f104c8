//! The data folder: its lock, and the files in it. All are private to their owner.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};

use super::MasterKey;

pub struct Folder<'a>(pub &'a Path);

impl Folder<'_> {
    pub fn database(&self) -> PathBuf {
        self.0.join("gateway.db")
    }

    /// SQLite's. After a crash, the latest changes are only there.
    pub fn write_ahead_log(&self) -> PathBuf {
        self.0.join("gateway.db-wal")
    }

    pub fn key_file(&self) -> PathBuf {
        self.0.join("master.key")
    }

    /// Holds the new key while a rekey is under way.
    pub fn next_key_file(&self) -> PathBuf {
        self.0.join("master.key.next")
    }

    /// Makes the folder if need be, and locks it. The lock ends with the process, however that does.
    pub fn claim(&self) -> anyhow::Result<File> {
        let folder = self.0.display();
        let lock = (self
            .make()
            .and_then(|()| private().create(true).open(self.0.join("lock"))))
        .with_context(|| {
            format!("can't use {folder}; set `data_dir` to a folder that can be written")
        })?;
        match lock.try_lock() {
            Ok(()) => Ok(lock),
            Err(TryLockError::WouldBlock) => bail!(
                "the store in {folder} is in use by another llm-gateway process. Stop that one, or \
                 give this one another `data_dir`."
            ),
            Err(TryLockError::Error(error)) => Err(error).context(format!("can't lock {folder}")),
        }
    }

    fn make(&self) -> io::Result<()> {
        DirBuilder::new().recursive(true).mode(0o700).create(self.0)
    }

    /// Looks for signs that a folder without a database once had one.
    pub fn check_for_remains(&self) -> anyhow::Result<()> {
        let folder = self.0.display();
        ensure!(
            !self.write_ahead_log().exists(),
            "{folder} has a gateway.db-wal but no gateway.db, and SQLite would replay that log over \
             a new store. Nothing was changed. Put its gateway.db back; or restore a backup into, \
             or start afresh in, an empty `data_dir`."
        );
        if self.key_file().exists() {
            tracing::warn!(
                "{folder} has a master.key but no gateway.db, so its store may have been lost. \
                 Starting with an empty one; if there was another, stop the gateway and restore a \
                 backup into an empty `data_dir`"
            );
        }
        Ok(())
    }

    pub fn start_draft(&self) -> io::Result<PathBuf> {
        let draft = self.0.join("gateway.db.draft");
        private().create(true).truncate(true).open(&draft)?;
        Ok(draft)
    }

    /// The key for a new store: the configured one, else the folder's, else a fresh one.
    pub fn first_master_key(&self, configured: Option<&MasterKey>) -> anyhow::Result<MasterKey> {
        if let Some(key) = configured {
            return Ok(key.clone());
        }
        if let Some(key) = read_key(&self.key_file())? {
            return Ok(key);
        }
        let key = MasterKey::generate()?;
        self.make()?;
        write_key(&self.key_file(), &key)?;
        Ok(key)
    }

    /// The key with that `id`. Finishes a rekey that was stopped after its commit.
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
        let trouble = match found {
            Some(key) if key.id() == id => return Ok(key),
            Some(key) => format!("is another master key ({})", key.id()),
            None => "is missing".to_owned(),
        };
        bail!(
            "the store is encrypted under the master key {id}, and {source} {trouble}. Nothing was \
             changed. Put the right key back."
        )
    }
}

pub fn read_key(path: &Path) -> anyhow::Result<Option<MasterKey>> {
    let name = path.display();
    match fs::read_to_string(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error).context(format!("can't read the master key {name}")),
        Ok(text) => {
            (text.parse().map(Some)).map_err(|flaw| anyhow!("the master key {name} {flaw}"))
        }
    }
}

/// The file is whole or absent, whenever the process may die.
pub fn write_key(path: &Path, key: &MasterKey) -> anyhow::Result<()> {
    let draft = path.with_added_extension("draft");
    let write = || {
        let mut file = private().create(true).truncate(true).open(&draft)?;
        writeln!(file, "{}", key.to_hex())?;
        rename_durably(&draft, path)
    };
    write().with_context(|| format!("can't write the master key {}", path.display()))
}

pub fn rename_durably(from: &Path, to: &Path) -> io::Result<()> {
    File::open(from)?.sync_all()?;
    fs::rename(from, to)?;
    sync_folder_of(to)
}

/// As [`rename_durably`], but fails where that would replace a file.
pub fn rename_to_new(from: &Path, to: &Path) -> io::Result<()> {
    File::open(from)?.sync_all()?;
    match fs::hard_link(from, to) {
        Ok(()) => fs::remove_file(from)?,
        // Not every file system has links.
        Err(_) if to.symlink_metadata().is_err() => fs::rename(from, to)?,
        Err(error) => return Err(error),
    }
    sync_folder_of(to)
}

fn sync_folder_of(file: &Path) -> io::Result<()> {
    File::open(std::path::absolute(file)?.parent().unwrap_or(file))?.sync_all()
}

pub fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).mode(0o600);
    options
}
