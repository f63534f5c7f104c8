//! The result of routing: the chosen route, and the outcome of each layer that ran.

use std::fmt;
use std::sync::Arc;

use serde::Serialize;
use utoipa::ToSchema;

use super::index::RouteScore;
use super::{Route, RoutingError, RoutingSettings};

#[derive(Clone, Copy, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[schema(as = RoutingMethod)]
pub enum RoutingMethod {
    /// The client named its model, so there is no route.
    Explicit,
    Heuristic,
    Semantic,
    Classifier,
    Default,
}

impl RoutingMethod {
    pub fn name(self) -> &'static str {
        match self {
            Self::Explicit => "explicit",
            Self::Heuristic => "heuristic",
            Self::Semantic => "semantic",
            Self::Classifier => "classifier",
            Self::Default => "default",
        }
    }
}

pub struct RoutingDecision {
    settings: Arc<RoutingSettings>,
    pub(super) route: usize,
    pub method: RoutingMethod,
    pub confidence: f32,
    cascade: Vec<(RoutingMethod, LayerOutcome)>,
}

/// The outcome of one layer for one request.
pub enum LayerOutcome {
    NoMatch,
    /// The route's index, and its score if the layer has scores.
    Chosen(usize, Option<f32>),
    Ambiguous(RouteScore),
    TooLow(RouteScore),
    Failed(RoutingError),
}

impl RoutingDecision {
    pub(super) fn new(settings: &Arc<RoutingSettings>) -> Self {
        Self {
            settings: settings.clone(),
            route: settings.default_route,
            method: RoutingMethod::Default,
            confidence: 0.0,
            cascade: Vec::new(),
        }
    }

    pub(super) fn record(&mut self, layer: RoutingMethod, outcome: LayerOutcome) {
        self.cascade.push((layer, outcome));
    }

    /// Ends the cascade with `route`. A layer without scores has a confidence of 1.
    pub(super) fn choose(mut self, layer: RoutingMethod, route: usize, score: Option<f32>) -> Self {
        self.record(layer, LayerOutcome::Chosen(route, score));
        (self.method, self.route, self.confidence) = (layer, route, score.unwrap_or(1.0));
        self
    }

    pub(super) fn choose_default(mut self) -> Self {
        self.record(
            RoutingMethod::Default,
            LayerOutcome::Chosen(self.route, None),
        );
        self
    }

    pub fn route(&self) -> &Route {
        &self.settings.routes[self.route]
    }

    /// The first layer that failed, and its error.
    pub fn failure(&self) -> Option<(RoutingMethod, &RoutingError)> {
        self.cascade.iter().find_map(|step| match step {
            (layer, LayerOutcome::Failed(error)) => Some((*layer, error)),
            _ => None,
        })
    }

    /// Each layer's outcome, formatted like `semantic:coding:0.87`.
    pub fn steps(&self) -> impl Iterator<Item = impl fmt::Display> {
        let name = |route: &usize| &self.settings.routes[*route].name;
        self.cascade.iter().map(move |(layer, outcome)| {
            fmt::from_fn(move |f| {
                write!(f, "{}:", layer.name())?;
                match outcome {
                    LayerOutcome::NoMatch => f.write_str("no_match"),
                    LayerOutcome::Chosen(route, None) => f.write_str(name(route)),
                    LayerOutcome::Chosen(route, Some(score)) => {
                        write!(f, "{}:{}", name(route), DisplayScore(*score))
                    }
                    LayerOutcome::Ambiguous(RouteScore { route, score }) => {
                        write!(f, "{}:{}:ambiguous", name(route), DisplayScore(*score))
                    }
                    LayerOutcome::TooLow(RouteScore { route, score }) => {
                        write!(f, "{}:{}:too_low", name(route), DisplayScore(*score))
                    }
                    LayerOutcome::Failed(error) => f.write_str(error.reason()),
                }
            })
        })
    }
}

/// Displays a score with two decimals. Uses integer arithmetic, because formatting a float takes
/// longer than a cached routing decision.
pub struct DisplayScore(pub f32);

impl fmt::Display for DisplayScore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hundredths = (self.0.abs() * 100.0).round() as u32;
        let sign = if self.0 < 0.0 { "-" } else { "" };
        write!(f, "{sign}{}.{:02}", hundredths / 100, hundredths % 100)
    }
}
