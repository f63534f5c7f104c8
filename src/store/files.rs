//! Creates and renames the store's files, so that they are private and survive a crash.

use std::fs::{self, File, OpenOptions, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::Path;

use anyhow::anyhow;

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

/// Creates a file with the owner and group of `model`, and their permissions, so that a command run
/// as root leaves nothing that the service can't open. Without a `model`, or the right to give a
/// file away, the file is private to this user.
pub fn create_like(path: &Path, model: &Path) -> io::Result<File> {
    // Only a new file is given away, never one that a symbolic link points to.
    let file = private_file().create_new(true).open(path)?;
    let Ok(model) = model.metadata() else {
        return Ok(file);
    };
    let copied = fchown(&file, Some(model.uid()), Some(model.gid())).and_then(|()| {
        file.set_permissions(Permissions::from_mode(0o600 | (model.mode() & 0o060)))
    });
    match copied {
        Err(error)
            if !matches!(
                error.kind(),
                ErrorKind::PermissionDenied | ErrorKind::Unsupported | ErrorKind::InvalidInput
            ) =>
        {
            Err(error)
        }
        _ => Ok(file),
    }
}

/// The error for a file or folder that this process is not permitted to use. It names the owner.
pub fn access_denied(path: &Path) -> anyhow::Error {
    // A file's owner can't be read in a folder that can't be entered, and that folder is the cause.
    let found = (path.ancestors()).find_map(|path| Some((path, path.metadata().ok()?)));
    let Some((path, metadata)) = found else {
        return anyhow!("can't use {}: permission denied", path.display());
    };
    anyhow!(
        "can't use {}: permission denied. Its owner is user {}, and its mode is {:o}. Run \
         llm-gateway as that user, or use chown to give `data_dir` and its files to the user that \
         runs it.",
        path.display(),
        metadata.uid(),
        metadata.mode() & 0o777
    )
}
