//! Turns texts into vectors, in this process or at a provider.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Duration;

use serde::Deserialize;
use serde_json::json;
use tokio::time::timeout;

#[cfg(feature = "builtin-embeddings")]
use super::builtin::Builtin;
use super::index::Vector;
use super::{EmbeddingModel, ModelClient, RemoteModel, RoutingError};
use crate::sync::lock;
use crate::types::Operation;

/// Few enough for any provider, and for a small server's batch.
const BATCH: usize = 32;
/// The server may have to load its model first.
const BATCH_PATIENCE: Duration = Duration::from_secs(60);

pub struct Embedder {
    pub model: EmbeddingModel,
    #[cfg(feature = "builtin-embeddings")]
    builtin: tokio::sync::OnceCell<Builtin>,
    /// So that a reload embeds only the examples that are new.
    examples: Mutex<HashMap<String, Vector>>,
}

impl Embedder {
    pub fn new(model: EmbeddingModel) -> Self {
        Self {
            model,
            #[cfg(feature = "builtin-embeddings")]
            builtin: tokio::sync::OnceCell::new(),
            examples: Mutex::default(),
        }
    }

    pub async fn embed(
        &self,
        text: &str,
        errands: &impl ModelClient,
    ) -> Result<Vector, RoutingError> {
        Ok(self.embed_all(&[text], errands).await?.remove(0))
    }

    pub async fn embed_examples(
        &self,
        texts: &[&str],
        errands: &impl ModelClient,
    ) -> Result<HashMap<String, Vector>, RoutingError> {
        let mut vectors = lock(&self.examples).clone();
        let new: Vec<_> = (texts
            .iter()
            .copied()
            .filter(|it| !vectors.contains_key(*it)))
        .collect();
        for batch in new.chunks(BATCH) {
            let embedded = self.embed_all(batch, errands).await?;
            vectors.extend(batch.iter().map(|it| it.to_string()).zip(embedded));
        }
        let wanted = texts.iter().filter_map(|text| vectors.remove_entry(*text));
        let wanted: HashMap<_, _> = wanted.collect();
        lock(&self.examples).clone_from(&wanted);
        Ok(wanted)
    }

    pub fn forget_examples(&self) {
        lock(&self.examples).clear();
    }

    /// One vector for each text.
    async fn embed_all(
        &self,
        texts: &[&str],
        errands: &impl ModelClient,
    ) -> Result<Vec<Vector>, RoutingError> {
        match &self.model {
            EmbeddingModel::Remote(model) => {
                let asking = timeout(BATCH_PATIENCE, ask(model, texts, errands));
                asking.await.unwrap_or(Err(RoutingError::Timeout))
            }
            #[cfg(feature = "builtin-embeddings")]
            EmbeddingModel::Builtin(source) => {
                let builtin = self
                    .builtin
                    .get_or_try_init(|| Builtin::start(source.clone()));
                let (builtin, mut vectors) = (builtin.await?, Vec::new());
                for text in texts {
                    vectors.push(builtin.embed(text).await?);
                }
                Ok(vectors)
            }
            #[cfg(not(feature = "builtin-embeddings"))]
            EmbeddingModel::Builtin(_) => unreachable!("the config refuses it in this build"),
        }
    }
}

async fn ask(
    model: &RemoteModel,
    texts: &[&str],
    errands: &impl ModelClient,
) -> Result<Vec<Vector>, RoutingError> {
    #[derive(Deserialize)]
    struct Entry {
        #[serde(default)]
        index: usize,
        embedding: Vec<f32>,
    }
    let request = json!({"model": model.name, "input": texts});
    let mut answer = errands.post(model, &Operation::EMBEDDINGS, request).await?;
    let data = answer.get_mut("data").ok_or(RoutingError::Nonsense)?.take();
    let mut entries: Vec<Entry> =
        serde_json::from_value(data).map_err(|_| RoutingError::Nonsense)?;
    entries.sort_by_key(|entry| entry.index);
    let vectors = entries.iter().map(|it| Vector::towards(&it.embedding));
    let vectors: Option<Vec<_>> = vectors.collect();
    (vectors.filter(|all| all.len() == texts.len())).ok_or(RoutingError::Nonsense)
}
