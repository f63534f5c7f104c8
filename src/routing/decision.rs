//! A route, and how the cascade came to it.

use std::fmt;
use std::sync::Arc;

use serde::Serialize;
use utoipa::ToSchema;

use super::index::Match;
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
    cascade: Vec<(RoutingMethod, Finding)>,
}

/// What one layer made of a request.
pub enum Finding {
    NoMatch,
    Chosen(usize, Option<f32>),
    Ambiguous(Match),
    TooLow(Match),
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

    pub(super) fn note(&mut self, layer: RoutingMethod, finding: Finding) {
        self.cascade.push((layer, finding));
    }

    /// A layer without scores is sure.
    pub(super) fn settle(mut self, layer: RoutingMethod, route: usize, score: Option<f32>) -> Self {
        self.note(layer, Finding::Chosen(route, score));
        (self.method, self.route, self.confidence) = (layer, route, score.unwrap_or(1.0));
        self
    }

    pub(super) fn by_default(mut self) -> Self {
        self.note(RoutingMethod::Default, Finding::Chosen(self.route, None));
        self
    }

    pub fn route(&self) -> &Route {
        &self.settings.routes[self.route]
    }

    pub fn failure(&self) -> Option<(RoutingMethod, &RoutingError)> {
        self.cascade.iter().find_map(|step| match step {
            (layer, Finding::Failed(failure)) => Some((*layer, failure)),
            _ => None,
        })
    }

    /// Each as in `semantic:coding:0.87`.
    pub fn steps(&self) -> impl Iterator<Item = impl fmt::Display> {
        let name = |route: &usize| &self.settings.routes[*route].name;
        self.cascade.iter().map(move |(layer, finding)| {
            fmt::from_fn(move |f| {
                write!(f, "{}:", layer.name())?;
                match finding {
                    Finding::NoMatch => f.write_str("no_match"),
                    Finding::Chosen(route, None) => f.write_str(name(route)),
                    Finding::Chosen(route, Some(score)) => {
                        write!(f, "{}:{}", name(route), Score(*score))
                    }
                    Finding::Ambiguous(Match { route, score }) => {
                        write!(f, "{}:{}:ambiguous", name(route), Score(*score))
                    }
                    Finding::TooLow(Match { route, score }) => {
                        write!(f, "{}:{}:too_low", name(route), Score(*score))
                    }
                    Finding::Failed(failure) => f.write_str(failure.reason()),
                }
            })
        })
    }
}

/// With two decimals. As integers, since formatting a float costs more than a cached decision.
pub struct Score(pub f32);

impl fmt::Display for Score {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hundredths = (self.0.abs() * 100.0).round() as u32;
        let sign = if self.0 < 0.0 { "-" } else { "" };
        write!(f, "{sign}{}.{:02}", hundredths / 100, hundredths % 100)
    }
}
