//! Loads a Hugging Face model from the local cache, and downloads it first if it is missing.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::{env, io};

use anyhow::Context;

use super::download::download;
use super::model::OnnxModel;
use crate::routing::ModelSource;

/// Blocks, for minutes if the model has to be downloaded.
pub fn load(id: &str) -> anyhow::Result<OnnxModel> {
    let home = hf_home().context("there is no home folder for the model; set HF_HOME")?;
    let name = id.replace('/', "--");
    let cache_folder = home.join("llm-gateway");
    let folder = cache_folder.join(&name);
    let load_cached = || {
        let folders = [Some(folder.clone()), hub_cache_folder(&home, &name)];
        (folders.into_iter().flatten()).find_map(|folder| OnnxModel::load(&folder).ok())
    };
    if let Some(model) = load_cached() {
        return Ok(model);
    }
    let unwritable = || format!("can't write to {}; set HF_HOME", cache_folder.display());
    fs::create_dir_all(&cache_folder).with_context(unwritable)?;
    let lock = File::create(cache_folder.join(format!("{name}.lock"))).with_context(unwritable)?;
    if lock.try_lock().is_err() {
        // Another process is downloading the model, so wait for it.
        lock.lock()?;
        if let Some(model) = load_cached() {
            return Ok(model);
        }
    }
    // The download is renamed into place only after the model has loaded.
    let partial = cache_folder.join(format!("{name}.partial"));
    let model = download_files(id, &partial).and_then(|()| OnnxModel::load(&partial));
    if model.is_ok() {
        remove_if_present(&folder)?;
        fs::rename(&partial, &folder)?;
    }
    remove_if_present(&partial)?;
    model
}

fn download_files(id: &str, folder: &Path) -> anyhow::Result<()> {
    let endpoint = env_var("HF_ENDPOINT").unwrap_or("https://huggingface.co".into());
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

fn hf_home() -> Option<PathBuf> {
    let caches = env_var("XDG_CACHE_HOME").map(PathBuf::from);
    let caches = caches.or_else(|| Some(env::home_dir()?.join(".cache")));
    (env_var("HF_HOME").map(PathBuf::from)).or_else(|| Some(caches?.join("huggingface")))
}

/// The model's folder in the cache of Hugging Face's own tools, if they have downloaded it.
fn hub_cache_folder(home: &Path, name: &str) -> Option<PathBuf> {
    let cache = env_var("HF_HUB_CACHE").map_or(home.join("hub"), PathBuf::from);
    let repository = cache.join(format!("models--{name}"));
    let revision = fs::read_to_string(repository.join("refs/main")).ok()?;
    Some(repository.join("snapshots").join(revision.trim()))
}

fn env_var(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

fn remove_if_present(folder: &Path) -> io::Result<()> {
    match fs::remove_dir_all(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result,
    }
}
