//! Chooses a route for a request that leaves its model to the gateway: by rules, then by likeness
//! to examples, then by asking a model, and else the default.
//!
//! The key has no say here. What it may use is checked afterwards.

#[cfg(feature = "builtin-embeddings")]
mod builtin;
mod cache;
mod classifier;
mod decision;
mod embedder;
pub mod eval;
mod heuristics;
mod index;
mod keyword;
mod model_client;
mod semantic;
mod settings;

use std::sync::Arc;
use std::time::Duration;

pub use decision::{RoutingDecision, RoutingMethod, Score};
pub use heuristics::Rule;
pub use index::Comparison;
pub use keyword::{Keyword, fold_case};
pub use model_client::{ModelClient, RoutingError};
pub use settings::{
    CacheSettings, ClassifierSettings, EmbeddingModel, ModelSource, RemoteModel, Route,
    RoutingSettings, SemanticSettings,
};

use crate::request_body::RequestBody;
use classifier::Classifier;
use decision::Finding;
use index::Match;
use semantic::Semantic;

/// The name by which a client asks for a route.
pub const AUTO: &str = "auto";
const MAX_TEXT_CHARS: usize = 2048;

pub struct Router {
    settings: Arc<RoutingSettings>,
    semantic: Option<Semantic>,
    classifier: Option<Classifier>,
}

impl Router {
    /// Keeps the model and the vectors of `previous`, where they still hold.
    pub fn new(settings: &Arc<RoutingSettings>, previous: Option<&Self>) -> Self {
        let previous = previous.and_then(|router| router.semantic.as_ref());
        let routes = &settings.routes;
        Self {
            semantic: (settings.semantic.as_ref()).map(|it| Semantic::new(it, routes, previous)),
            classifier: (settings.classifier.as_ref()).map(|it| Classifier::new(it, routes)),
            settings: settings.clone(),
        }
    }

    pub fn settings(&self) -> &Arc<RoutingSettings> {
        &self.settings
    }

    /// Whether a request that sent this `model` is given a route.
    pub fn takes(&self, model: Option<&str>) -> bool {
        !self.settings.allows_explicit_model || model.is_none_or(|name| name == AUTO)
    }

    /// Embeds the examples. That goes on even if this is dropped.
    pub async fn prepare(&self, errands: &impl ModelClient) -> Result<(), RoutingError> {
        match &self.semantic {
            Some(semantic) => semantic.index(errands).await.map(drop),
            None => Ok(()),
        }
    }

    /// How long [`Self::prepare`] may hold up the start.
    pub fn startup_timeout(&self) -> Duration {
        match self.settings.semantic.as_ref().map(|it| &it.model) {
            Some(EmbeddingModel::Builtin(_)) => Duration::from_secs(8),
            _ => Duration::from_secs(2),
        }
    }

    pub async fn decide(
        &self,
        payload: &RequestBody,
        errands: &impl ModelClient,
    ) -> RoutingDecision {
        let mut decision = RoutingDecision::new(&self.settings);
        if let Some(rules) = &self.settings.rules {
            match heuristics::first_match(rules, payload) {
                Some(route) => return decision.settle(RoutingMethod::Heuristic, route, None),
                None => decision.note(RoutingMethod::Heuristic, Finding::NoMatch),
            }
        }
        let has_more_layers = self.semantic.is_some() || self.classifier.is_some();
        let Some(text) = has_more_layers.then(|| last_words(payload)).flatten() else {
            return decision.by_default();
        };
        if let Some(semantic) = &self.semantic {
            let settings = semantic.settings();
            let best = semantic.score(&text, errands).await;
            let finding = match best.map(|scores| scores.by(settings.comparison)) {
                Ok(Match { route, score }) if score >= settings.threshold => {
                    return decision.settle(RoutingMethod::Semantic, route, Some(score));
                }
                Ok(best) if best.score >= settings.ambiguous_threshold => Finding::Ambiguous(best),
                Ok(best) => Finding::TooLow(best),
                Err(failure) => Finding::Failed(failure),
            };
            let is_ambiguous = matches!(finding, Finding::Ambiguous(_));
            decision.note(RoutingMethod::Semantic, finding);
            if !is_ambiguous {
                return decision.by_default();
            }
        }
        if let Some(classifier) = &self.classifier {
            let finding = match classifier.classify(&text, errands).await {
                Ok(answer) if classifier.is_sure_of(answer) => {
                    return decision.settle(
                        RoutingMethod::Classifier,
                        answer.route,
                        Some(answer.score),
                    );
                }
                Ok(answer) => Finding::TooLow(answer),
                Err(failure) => Finding::Failed(failure),
            };
            decision.note(RoutingMethod::Classifier, finding);
        }
        decision.by_default()
    }
}

/// The start of the last user message that has text.
fn last_words(payload: &RequestBody) -> Option<String> {
    let mut texts = payload.turns_of(&["user"]).rev().map(|turn| turn.text());
    Some(cut(&texts.find(|it| !it.trim().is_empty())?).to_owned())
}

fn cut(text: &str) -> &str {
    let end = (text.len() > MAX_TEXT_CHARS).then(|| text.char_indices().nth(MAX_TEXT_CHARS));
    end.flatten().map_or(text, |(end, _)| &text[..end])
}
