//! The second layer: the route whose examples a prompt is most like.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::cache::Cache;
use super::embedder::Embedder;
use super::index::{Index, Scores};
use super::{EmbeddingModel, ModelClient, Route, RoutingError, SemanticSettings, cut};

const RETRY_AFTER: Duration = Duration::from_millis(500);

pub struct Semantic {
    settings: SemanticSettings,
    examples: Arc<Examples>,
    cache: Cache<Scores>,
}

struct Examples {
    /// By route.
    texts: Vec<Vec<String>>,
    embedder: Arc<Embedder>,
    state: watch::Sender<State>,
}

#[derive(Clone)]
enum State {
    NotEmbedded,
    Embedding,
    Ready(Arc<Index>),
    /// The first request after `retry_at` has them embedded again.
    Failed {
        failure: RoutingError,
        times: u32,
        retry_at: Instant,
    },
}

impl Semantic {
    pub fn new(settings: &SemanticSettings, routes: &[Route], previous: Option<&Self>) -> Self {
        let embedder = previous.map(|it| it.examples.embedder.clone());
        let embedder = embedder.filter(|it| it.model == settings.model);
        let texts = |route: &Route| route.examples.iter().map(|it| cut(it).to_owned()).collect();
        let examples = Examples {
            texts: routes.iter().map(texts).collect(),
            embedder: embedder.unwrap_or_else(|| Embedder::new(settings.model.clone()).into()),
            state: watch::Sender::new(State::NotEmbedded),
        };
        Self {
            examples: examples.into(),
            cache: Cache::new(settings.cache),
            settings: settings.clone(),
        }
    }

    pub fn settings(&self) -> &SemanticSettings {
        &self.settings
    }

    pub async fn score(
        &self,
        text: &str,
        errands: &impl ModelClient,
    ) -> Result<Scores, RoutingError> {
        let scoring = async || {
            let index = self.index(errands).await?;
            let vector = self.examples.embedder.embed(text, errands).await?;
            index.score(&vector).ok_or_else(|| {
                // Another model may have taken over the name.
                self.examples.embedder.forget_examples();
                self.examples.fail(RoutingError::Nonsense, 1);
                RoutingError::Nonsense
            })
        };
        (self.cache.get_or_find(text, self.settings.timeout, scoring)).await
    }

    /// Has the examples embedded if that is due, and waits for it.
    pub async fn index(&self, errands: &impl ModelClient) -> Result<Arc<Index>, RoutingError> {
        self.examples.state.send_if_modified(|state| {
            let failures = match *state {
                State::NotEmbedded => 0,
                State::Failed {
                    times, retry_at, ..
                } if retry_at <= Instant::now() => times,
                _ => return false,
            };
            let (examples, errands) = (self.examples.clone(), errands.on_the_gateways_account());
            tokio::spawn(async move { examples.prepare(&errands, failures).await });
            *state = State::Embedding;
            true
        });
        let mut states = self.examples.state.subscribe();
        let settled = states.wait_for(|it| !matches!(it, State::Embedding)).await;
        match settled.as_deref() {
            Ok(State::Ready(index)) => Ok(index.clone()),
            Ok(State::Failed { failure, .. }) => Err(failure.clone()),
            _ => unreachable!("the sender is alive, and never goes back to the first state"),
        }
    }
}

impl Examples {
    async fn prepare(&self, errands: &impl ModelClient, failures: u32) {
        let texts: Vec<_> = self.texts.iter().flatten().map(String::as_str).collect();
        let index = (self.embedder.embed_examples(&texts, errands).await).and_then(|vectors| {
            let of_route =
                |texts: &Vec<String>| texts.iter().map(|it| vectors[it].clone()).collect();
            Index::new(self.texts.iter().map(of_route).collect()).ok_or_else(|| {
                self.embedder.forget_examples();
                RoutingError::Nonsense
            })
        });
        match index {
            Ok(index) => {
                self.state.send_replace(State::Ready(index.into()));
                tracing::info!("the routes' {} examples are embedded", texts.len());
            }
            Err(failure) => {
                if failures == 0 {
                    tracing::warn!(
                        "the routes' examples are not embedded, so the default route is used \
                         until they are: {failure}"
                    );
                }
                self.fail(failure, failures.saturating_add(1));
            }
        }
    }

    fn fail(&self, failure: RoutingError, times: u32) {
        let pause = match self.embedder.model {
            // Each try may be a large download.
            EmbeddingModel::Builtin(_) => RETRY_AFTER * (1 << times.min(8)),
            EmbeddingModel::Remote(_) => RETRY_AFTER,
        };
        self.state.send_replace(State::Failed {
            failure,
            times,
            retry_at: Instant::now() + pause,
        });
    }
}
