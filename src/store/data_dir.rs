//! The data folder: its lock, and the files in it.

use std::fmt::Display;
use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail};

use super::MasterKey;
use super::files::{self, private_file, rename_durably};
use crate::types::decode_text;

const MARKER_TEXT: &str = "This folder holds a store. If its gateway.db is lost, this file stops the gateway from starting.\n";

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

    /// Where a rekey keeps the key that it has replaced, for the backups that were made under it.
    pub fn old_key_file(&self, id: &str) -> PathBuf {
        self.0.join(format!("master.key.{id}.old"))
    }

    /// Shows that there has been a store, in a folder that has no key file to show it.
    fn marker(&self) -> PathBuf {
        self.0.join("store.marker")
    }

    /// The database while it is being created.
    fn temp_database(&self) -> PathBuf {
        self.0.join("gateway.db.draft")
    }

    fn lock_file(&self) -> PathBuf {
        self.0.join("lock")
    }

    /// Creates the folder if needed, and locks it. The lock is released when the process ends, even
    /// in a crash.
    pub fn lock(&self) -> anyhow::Result<File> {
        let data_dir = self.0.display();
        let advice =
            || format!("can't use {data_dir}; set `data_dir` to a folder that can be written");
        self.create().with_context(advice)?;
        self.check_access()?;
        let lock = match files::create_like(&self.lock_file(), &self.database()) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                private_file().open(self.lock_file())
            }
            created => created,
        };
        let lock = lock.with_context(advice)?;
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

    /// Fails if permissions keep this process from writing the store. SQLite would open such a
    /// database read-only, or fail without saying why.
    ///
    /// Call this before SQLite opens the database: closing a file drops the process's locks on it.
    fn check_access(&self) -> anyhow::Result<()> {
        let check = |path: &Path, opened: io::Result<File>| match opened {
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                Err(files::access_denied(path))
            }
            _ => Ok(()),
        };
        let test_file = self.0.join("write-test");
        let created = private_file().create_new(true).open(&test_file);
        let _ = fs::remove_file(test_file);
        check(self.0, created)?;
        let log_index = self.0.join("gateway.db-shm");
        for path in [
            self.lock_file(),
            self.database(),
            self.write_ahead_log(),
            log_index,
        ] {
            check(&path, OpenOptions::new().read(true).write(true).open(&path))?;
        }
        Ok(())
    }

    /// Whether the folder has a store or has lost one. A folder that can't be entered may have one.
    pub fn may_have_store(&self) -> bool {
        let has_database = (self.database().try_exists())
            .unwrap_or_else(|error| error.kind() == ErrorKind::PermissionDenied && self.0.is_dir());
        has_database || self.find_remnant().is_some()
    }

    /// A file which shows that the folder has had a database.
    fn find_remnant(&self) -> Option<PathBuf> {
        // A first start that was interrupted leaves a key file too, beside its unfinished database.
        let key_file = (!self.temp_database().exists()).then(|| self.key_file());
        let candidates = [Some(self.write_ahead_log()), key_file, Some(self.marker())];
        candidates.into_iter().flatten().find(|path| path.exists())
    }

    /// Fails if a folder that has no database once had one.
    pub fn check_for_lost_database(&self) -> anyhow::Result<()> {
        let Some(remnant) = self.find_remnant() else {
            return Ok(());
        };
        bail!(
            "{} has a {} but no gateway.db, so its store has been lost. With a new one, stored keys \
             would stop working and spent budgets would spend again. Nothing was changed. Put its \
             gateway.db back; or restore a backup into an empty `data_dir`, as gateway.db, with its \
             master key. To start afresh, empty the folder.",
            self.0.display(),
            remnant.file_name().unwrap_or_default().display()
        )
    }

    /// Makes sure that the loss of the database would be noticed.
    pub fn mark_as_used(&self) -> anyhow::Result<()> {
        let marker = self.marker();
        if self.key_file().exists() || marker.exists() {
            return Ok(());
        }
        (files::create_like(&marker, &self.database()))
            .and_then(|mut file| file.write_all(MARKER_TEXT.as_bytes()))
            .with_context(|| format!("can't write {}", marker.display()))
    }

    pub fn create_temp_database(&self) -> io::Result<PathBuf> {
        let temp_file = self.temp_database();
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
        self.write_key(&self.key_file(), &key)?;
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
                    self.promote_next_key()?;
                }
                (read_key(&file)?, file.display().to_string())
            }
        };
        let problem = match found {
            Some(key) if key.id() == id => return Ok(key),
            Some(key) => format!("is another master key ({})", key.id()),
            None => "is missing".to_owned(),
        };
        let old_key_file = self.old_key_file(id);
        let location = match old_key_file.exists() {
            true => format!("; a rekey kept it as {}", old_key_file.display()),
            false => String::new(),
        };
        bail!(
            "the store is encrypted under the master key {id}, and {source} {problem}. Nothing was \
             changed. Put the right key back{location}."
        )
    }

    pub fn write_next_key(&self, key: &MasterKey) -> anyhow::Result<()> {
        self.write_key(&self.next_key_file(), key)
    }

    /// Makes the next key the current one, and keeps the key that it replaces.
    pub fn promote_next_key(&self) -> anyhow::Result<()> {
        if let Some(old) = read_key(&self.key_file())? {
            self.write_key(&self.old_key_file(&old.id()), &old)?;
        }
        Ok(rename_durably(&self.next_key_file(), &self.key_file())?)
    }

    /// Writes the file atomically, so a crash leaves it either complete or absent. Whoever can read
    /// the current key can read this one.
    fn write_key(&self, path: &Path, key: &MasterKey) -> anyhow::Result<()> {
        let temp_file = path.with_added_extension("draft");
        let write = || {
            let _ = fs::remove_file(&temp_file);
            let mut file = files::create_like(&temp_file, &self.key_file())?;
            writeln!(file, "{}", key.to_hex())?;
            rename_durably(&temp_file, path)
        };
        write().with_context(|| format!("can't write the master key {}", path.display()))
    }
}

fn read_key(path: &Path) -> anyhow::Result<Option<MasterKey>> {
    let name = path.display();
    match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            Err(files::access_denied(path))
        }
        Err(error) => Err(error).context(format!("can't read the master key {name}")),
        Ok(bytes) => {
            let invalid = |problem: &dyn Display| anyhow!("the master key {name} {problem}");
            let text = decode_text(&bytes).map_err(|problem| invalid(&problem))?;
            text.parse().map(Some).map_err(|problem| invalid(&problem))
        }
    }
}
