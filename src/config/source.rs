//! The config file on disk.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::field::{Context, Report};
use super::{Address, Config, yaml};

const MAX_FILE_BYTES: u64 = 64 << 20;

pub struct ConfigSource {
    path: PathBuf,
    /// From the command line, which wins over `listen`.
    address: Option<Address>,
    /// The state of the file when it was last read.
    seen: Option<FileStamp>,
}

/// Differs whenever the file behind the path has been written or replaced.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct FileStamp(Option<(u64, u64, i64, i64)>);

pub struct Loaded {
    pub config: Config,
    pub warnings: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("can't read {0}: {1}. Check the path, or write a config with `llm-gateway init`.")]
    Unreadable(String, io::Error),
    #[error("{0} {1}")]
    Malformed(String, String),
    #[error("{0} is not valid:{1}")]
    Invalid(String, Report),
}

impl ConfigSource {
    pub fn new(path: PathBuf, address: Option<Address>) -> Self {
        Self {
            path,
            address,
            seen: None,
        }
    }

    pub fn load(&mut self) -> Result<Loaded, Error> {
        self.seen = Some(self.stamp());
        let name = self.path.display().to_string();
        let bytes = read(&self.path).map_err(|error| Error::Unreadable(name.clone(), error))?;
        let document = crate::types::decode_text(&bytes)
            .map_err(|error| error.to_string())
            .and_then(|text| yaml::parse(&text));
        let document = document.map_err(|flaw| Error::Malformed(name.clone(), flaw))?;

        let context = Context::new(self.path.parent().unwrap_or(Path::new("")));
        let mut config = context.root(&document).section(Config::read);
        let report = context.into_report();
        if report.has_errors() {
            return Err(Error::Invalid(name, report));
        }
        config.startup.listen = self.address.clone().unwrap_or(config.startup.listen);
        let warnings = report.warnings;
        Ok(Loaded { config, warnings })
    }

    pub fn stamp(&self) -> FileStamp {
        let file = fs::metadata(&self.path).ok();
        // A pipe, as in `run <(…)`, can be read only once.
        let file = file.filter(fs::Metadata::is_file);
        FileStamp(file.map(|file| (file.ino(), file.len(), file.ctime(), file.ctime_nsec())))
    }

    pub fn has_changed(&self) -> bool {
        self.seen != Some(self.stamp())
    }

    /// Makes the file count as changed.
    pub fn forget(&mut self) {
        self.seen = None;
    }
}

/// Reads a file, unless it is over the limit.
pub fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let file = File::open(path)?;
    if file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other("it is over the limit of 64 MiB"));
    }
    Ok(bytes)
}
