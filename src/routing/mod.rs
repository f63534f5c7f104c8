//! Semantic routing: chooses a route for a request that leaves the model to the gateway.
//!
//! The layers form a cascade: heuristic rules, then similarity to each route's examples, then a
//! classifier model, and last the default route. The key plays no part here: its route and model
//! rules are checked afterwards.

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

pub use decision::{DisplayScore, RoutingDecision, RoutingMethod};
pub use heuristics::HeuristicRule;
pub use index::Comparison;
pub use keyword::{Keyword, fold_case};
pub use model_client::{ModelClient, RoutingError};
pub use settings::{
    CacheSettings, ClassifierSettings, EmbeddingModel, ModelSource, RemoteModel, Route,
    RoutingSettings, SemanticSettings,
};

use crate::request_body::RequestBody;
use classifier::ClassifierLayer;
use decision::LayerOutcome;
use index::RouteScore;
use semantic::SemanticLayer;

/// The model name with which a client asks to be routed.
pub const AUTO: &str = "auto";
/// Prompts and examples are truncated to this length for the semantic and classifier layers.
const MAX_TEXT_CHARS: usize = 2048;

pub struct Router {
    settings: Arc<RoutingSettings>,
    semantic: Option<SemanticLayer>,
    classifier: Option<ClassifierLayer>,
}

impl Router {
    /// Reuses the embedding model and the example vectors of `previous`, if the model is unchanged.
    pub fn new(settings: &Arc<RoutingSettings>, previous: Option<&Self>) -> Self {
        let previous = previous.and_then(|router| router.semantic.as_ref());
        let routes = &settings.routes;
        Self {
            semantic: (settings.semantic.as_ref())
                .map(|layer| SemanticLayer::new(layer, routes, previous)),
            classifier: (settings.classifier.as_ref())
                .map(|layer| ClassifierLayer::new(layer, routes)),
            settings: settings.clone(),
        }
    }

    pub fn settings(&self) -> &Arc<RoutingSettings> {
        &self.settings
    }

    /// Whether a request with this `model` is routed.
    pub fn should_route(&self, model: Option<&str>) -> bool {
        !self.settings.allows_explicit_model || model.is_none_or(|name| name == AUTO)
    }

    /// Embeds the routes' examples. The work continues even if this future is dropped.
    pub async fn prepare(&self, client: &impl ModelClient) -> Result<(), RoutingError> {
        match &self.semantic {
            Some(semantic) => semantic.ensure_index(client).await.map(drop),
            None => Ok(()),
        }
    }

    /// How long start-up waits for [`Self::prepare`].
    pub fn startup_timeout(&self) -> Duration {
        match self.settings.semantic.as_ref().map(|layer| &layer.model) {
            Some(EmbeddingModel::Builtin(_)) => Duration::from_secs(8),
            _ => Duration::from_secs(2),
        }
    }

    pub async fn decide(&self, body: &RequestBody, client: &impl ModelClient) -> RoutingDecision {
        let mut decision = RoutingDecision::new(&self.settings);
        if let Some(rules) = &self.settings.rules {
            match heuristics::first_match(rules, body) {
                Some(route) => return decision.choose(RoutingMethod::Heuristic, route, None),
                None => decision.record(RoutingMethod::Heuristic, LayerOutcome::NoMatch),
            }
        }
        let has_more_layers = self.semantic.is_some() || self.classifier.is_some();
        let Some(text) = has_more_layers.then(|| last_user_text(body)).flatten() else {
            return decision.choose_default();
        };
        if let Some(semantic) = &self.semantic {
            let settings = semantic.settings();
            let scores = semantic.score(&text, client).await;
            let outcome = match scores.map(|scores| scores.best(settings.comparison)) {
                Ok(RouteScore { route, score }) if score >= settings.threshold => {
                    return decision.choose(RoutingMethod::Semantic, route, Some(score));
                }
                Ok(best) if best.score >= settings.ambiguous_threshold => {
                    LayerOutcome::Ambiguous(best)
                }
                Ok(best) => LayerOutcome::TooLow(best),
                Err(error) => LayerOutcome::Failed(error),
            };
            let is_ambiguous = matches!(outcome, LayerOutcome::Ambiguous(_));
            decision.record(RoutingMethod::Semantic, outcome);
            if !is_ambiguous {
                return decision.choose_default();
            }
        }
        if let Some(classifier) = &self.classifier {
            let outcome = match classifier.classify(&text, client).await {
                Ok(best) if classifier.is_confident(best) => {
                    return decision.choose(
                        RoutingMethod::Classifier,
                        best.route,
                        Some(best.score),
                    );
                }
                Ok(best) => LayerOutcome::TooLow(best),
                Err(error) => LayerOutcome::Failed(error),
            };
            decision.record(RoutingMethod::Classifier, outcome);
        }
        decision.choose_default()
    }
}

/// The last user message that has any text, truncated.
fn last_user_text(body: &RequestBody) -> Option<String> {
    let mut texts = body
        .turns_with_roles(&["user"])
        .rev()
        .map(|turn| turn.text());
    Some(truncate(&texts.find(|text| !text.trim().is_empty())?).to_owned())
}

fn truncate(text: &str) -> &str {
    let end = (text.len() > MAX_TEXT_CHARS).then(|| text.char_indices().nth(MAX_TEXT_CHARS));
    end.flatten().map_or(text, |(end, _)| &text[..end])
}
