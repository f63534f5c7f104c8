//! Computes embeddings, with the built-in model or at a provider.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Duration;

use serde::Deserialize;
use serde_json::json;
use tokio::time::timeout;

#[cfg(feature = "builtin-embeddings")]
use super::builtin::BuiltinEmbedder;
use super::index::Vector;
use super::{EmbeddingModel, ModelClient, RemoteModel, RoutingError};
use crate::sync::lock;
use crate::types::Operation;

/// Small enough for any provider, and for a small local server.
const BATCH_SIZE: usize = 32;
/// Long, because the server may have to load its model first.
const BATCH_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Embedder {
    pub model: EmbeddingModel,
    #[cfg(feature = "builtin-embeddings")]
    builtin: tokio::sync::OnceCell<BuiltinEmbedder>,
    /// The examples' vectors by text, so that a reload embeds only new examples.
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
        client: &impl ModelClient,
    ) -> Result<Vector, RoutingError> {
        Ok(self.embed_all(&[text], client).await?.remove(0))
    }

    pub async fn embed_examples(
        &self,
        texts: &[&str],
        client: &impl ModelClient,
    ) -> Result<HashMap<String, Vector>, RoutingError> {
        let mut vectors = lock(&self.examples).clone();
        let new: Vec<_> = (texts
            .iter()
            .copied()
            .filter(|text| !vectors.contains_key(*text)))
        .collect();
        for batch in new.chunks(BATCH_SIZE) {
            let embedded = self.embed_all(batch, client).await?;
            vectors.extend(batch.iter().map(|text| text.to_string()).zip(embedded));
        }
        let in_use = texts.iter().filter_map(|text| vectors.remove_entry(*text));
        let in_use: HashMap<_, _> = in_use.collect();
        lock(&self.examples).clone_from(&in_use);
        Ok(in_use)
    }

    pub fn clear_examples(&self) {
        lock(&self.examples).clear();
    }

    /// Returns one vector for each text, in order.
    async fn embed_all(
        &self,
        texts: &[&str],
        client: &impl ModelClient,
    ) -> Result<Vec<Vector>, RoutingError> {
        match &self.model {
            EmbeddingModel::Remote(model) => {
                let call = timeout(BATCH_TIMEOUT, embed_remotely(model, texts, client));
                call.await.unwrap_or(Err(RoutingError::Timeout))
            }
            #[cfg(feature = "builtin-embeddings")]
            EmbeddingModel::Builtin(source) => {
                let builtin = self
                    .builtin
                    .get_or_try_init(|| BuiltinEmbedder::start(source.clone()));
                let (builtin, mut vectors) = (builtin.await?, Vec::new());
                for text in texts {
                    vectors.push(builtin.embed(text).await?);
                }
                Ok(vectors)
            }
            #[cfg(not(feature = "builtin-embeddings"))]
            EmbeddingModel::Builtin(_) => {
                unreachable!("the config rejects the built-in model in this build")
            }
        }
    }
}

async fn embed_remotely(
    model: &RemoteModel,
    texts: &[&str],
    client: &impl ModelClient,
) -> Result<Vec<Vector>, RoutingError> {
    #[derive(Deserialize)]
    struct EmbeddingEntry {
        #[serde(default)]
        index: usize,
        embedding: Vec<f32>,
    }
    let request = json!({"model": model.name, "input": texts});
    let mut response = client.post(model, &Operation::EMBEDDINGS, request).await?;
    let data = response
        .get_mut("data")
        .ok_or(RoutingError::InvalidResponse)?
        .take();
    let mut entries: Vec<EmbeddingEntry> =
        serde_json::from_value(data).map_err(|_| RoutingError::InvalidResponse)?;
    entries.sort_by_key(|entry| entry.index);
    let vectors = entries
        .iter()
        .map(|entry| Vector::normalize(&entry.embedding));
    let vectors: Option<Vec<_>> = vectors.collect();
    (vectors.filter(|vectors| vectors.len() == texts.len())).ok_or(RoutingError::InvalidResponse)
}
