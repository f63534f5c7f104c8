//! The second layer: picks the route whose examples are most similar to the prompt.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::cache::LayerCache;
use super::embedder::Embedder;
use super::index::{BestScores, ExampleIndex};
use super::{EmbeddingModel, ModelClient, Route, RoutingError, SemanticSettings, truncate};

const RETRY_DELAY: Duration = Duration::from_millis(500);

pub struct SemanticLayer {
    settings: SemanticSettings,
    examples: Arc<RouteExamples>,
    cache: LayerCache<BestScores>,
}

struct RouteExamples {
    /// The example texts, indexed by route.
    texts: Vec<Vec<String>>,
    embedder: Arc<Embedder>,
    state: watch::Sender<IndexState>,
}

#[derive(Clone)]
enum IndexState {
    NotEmbedded,
    Embedding,
    Ready(Arc<ExampleIndex>),
    /// The first request after `retry_at` starts another attempt.
    Failed {
        error: RoutingError,
        failures: u32,
        retry_at: Instant,
    },
}

impl SemanticLayer {
    pub fn new(settings: &SemanticSettings, routes: &[Route], previous: Option<&Self>) -> Self {
        let embedder = previous.map(|layer| layer.examples.embedder.clone());
        let embedder = embedder.filter(|embedder| embedder.model == settings.model);
        let texts = |route: &Route| {
            route
                .examples
                .iter()
                .map(|example| truncate(example).to_owned())
                .collect()
        };
        let examples = RouteExamples {
            texts: routes.iter().map(texts).collect(),
            embedder: embedder.unwrap_or_else(|| Embedder::new(settings.model.clone()).into()),
            state: watch::Sender::new(IndexState::NotEmbedded),
        };
        Self {
            examples: examples.into(),
            cache: LayerCache::new(settings.cache),
            settings: settings.clone(),
        }
    }

    pub fn settings(&self) -> &SemanticSettings {
        &self.settings
    }

    pub async fn score(
        &self,
        text: &str,
        client: &impl ModelClient,
    ) -> Result<BestScores, RoutingError> {
        let compute = async || {
            let index = self.ensure_index(client).await?;
            let vector = self.examples.embedder.embed(text, client).await?;
            index.score(&vector).ok_or_else(|| {
                // The dimensions differ: the provider may have swapped the model.
                self.examples.embedder.clear_examples();
                self.examples
                    .record_failure(RoutingError::InvalidResponse, 1);
                RoutingError::InvalidResponse
            })
        };
        let timeout = self.settings.timeout;
        self.cache.get_or_compute(text, timeout, compute).await
    }

    /// Returns the index, waiting for it if necessary. Starts a background task to build it on
    /// first use, and when the backoff after a failure has passed.
    pub async fn ensure_index(
        &self,
        client: &impl ModelClient,
    ) -> Result<Arc<ExampleIndex>, RoutingError> {
        self.examples.state.send_if_modified(|state| {
            let failures = match *state {
                IndexState::NotEmbedded => 0,
                IndexState::Failed {
                    failures, retry_at, ..
                } if retry_at <= Instant::now() => failures,
                _ => return false,
            };
            let (examples, client) = (self.examples.clone(), client.for_background_work());
            tokio::spawn(async move { examples.build_index(&client, failures).await });
            *state = IndexState::Embedding;
            true
        });
        let mut states = self.examples.state.subscribe();
        let finished = states
            .wait_for(|state| !matches!(state, IndexState::Embedding))
            .await;
        match finished.as_deref() {
            Ok(IndexState::Ready(index)) => Ok(index.clone()),
            Ok(IndexState::Failed { error, .. }) => Err(error.clone()),
            _ => unreachable!("the sender is alive, and the state never returns to NotEmbedded"),
        }
    }
}

impl RouteExamples {
    async fn build_index(&self, client: &impl ModelClient, failures: u32) {
        let texts: Vec<_> = self.texts.iter().flatten().map(String::as_str).collect();
        let index = (self.embedder.embed_examples(&texts, client).await).and_then(|vectors| {
            let route_vectors =
                |texts: &Vec<String>| texts.iter().map(|text| vectors[text].clone()).collect();
            ExampleIndex::new(self.texts.iter().map(route_vectors).collect()).ok_or_else(|| {
                self.embedder.clear_examples();
                RoutingError::InvalidResponse
            })
        });
        match index {
            Ok(index) => {
                self.state.send_replace(IndexState::Ready(index.into()));
                tracing::info!("the routes' {} examples are embedded", texts.len());
            }
            Err(error) => {
                if failures == 0 {
                    tracing::warn!(
                        "the routes' examples are not embedded, so the default route is used \
                         until they are: {error}"
                    );
                }
                self.record_failure(error, failures.saturating_add(1));
            }
        }
    }

    fn record_failure(&self, error: RoutingError, failures: u32) {
        let backoff = match self.embedder.model {
            // Backs off exponentially, because each attempt may be a large download.
            EmbeddingModel::Builtin(_) => RETRY_DELAY * (1 << failures.min(8)),
            EmbeddingModel::Remote(_) => RETRY_DELAY,
        };
        self.state.send_replace(IndexState::Failed {
            error,
            failures,
            retry_at: Instant::now() + backoff,
        });
    }
}
