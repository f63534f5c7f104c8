//! Finds a model of Hugging Face's on disk, or fetches it there once.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::{env, io};

use anyhow::Context;

use super::download::download;
use super::model::Model;
use crate::routing::ModelSource;

/// It blocks, perhaps for minutes.
pub fn load(id: &str) -> anyhow::Result<Model> {
    let home = home().context("there is no home folder for the model; set HF_HOME")?;
    let name = id.replace('/', "--");
    let own = home.join("llm-gateway");
    let folder = own.join(&name);
    let on_disk = || {
        let folders = [Some(folder.clone()), in_hub_cache(&home, &name)];
        (folders.into_iter().flatten()).find_map(|folder| Model::load(&folder).ok())
    };
    if let Some(model) = on_disk() {
        return Ok(model);
    }
    let unwritable = || format!("can't write to {}; set HF_HOME", own.display());
    fs::create_dir_all(&own).with_context(unwritable)?;
    let lock = File::create(own.join(format!("{name}.lock"))).with_context(unwritable)?;
    if lock.try_lock().is_err() {
        // Another gateway is fetching it.
        lock.lock()?;
        if let Some(model) = on_disk() {
            return Ok(model);
        }
    }
    // The folder gets its name only once what is in it has worked.
    let draft = own.join(format!("{name}.partial"));
    let model = fetch(id, &draft).and_then(|()| Model::load(&draft));
    if model.is_ok() {
        remove(&folder)?;
        fs::rename(&draft, &folder)?;
    }
    remove(&draft)?;
    model
}

fn fetch(id: &str, folder: &Path) -> anyhow::Result<()> {
    let endpoint = variable("HF_ENDPOINT").unwrap_or("https://huggingface.co".into());
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_all().build()?;
    for file in ModelSource::FILES {
        let url = format!(
            "{}/{id}/resolve/main/{file}",
            endpoint.trim_end_matches('/')
        );
        let (label, path) = (format!("{id}/{file}"), folder.join(file));
        fs::create_dir_all(path.parent().unwrap_or(folder))?;
        (runtime.block_on(download(&url, &path, &label)))
            .with_context(|| format!("can't download {label}"))?;
    }
    Ok(())
}

fn home() -> Option<PathBuf> {
    let caches = variable("XDG_CACHE_HOME").map(PathBuf::from);
    let caches = caches.or_else(|| Some(env::home_dir()?.join(".cache")));
    (variable("HF_HOME").map(PathBuf::from)).or_else(|| Some(caches?.join("huggingface")))
}

/// Where Hugging Face's own tools would have put it.
fn in_hub_cache(home: &Path, name: &str) -> Option<PathBuf> {
    let cache = variable("HF_HUB_CACHE").map_or(home.join("hub"), PathBuf::from);
    let repository = cache.join(format!("models--{name}"));
    let revision = fs::read_to_string(repository.join("refs/main")).ok()?;
    Some(repository.join("snapshots").join(revision.trim()))
}

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

fn remove(folder: &Path) -> io::Result<()> {
    match fs::remove_dir_all(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    }
}
