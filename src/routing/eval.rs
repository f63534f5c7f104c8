//! Evaluates the routes on labelled prompts, and finds the thresholds that would do best.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use serde_json::json;

use super::index::BestScores;
use super::{Comparison, ModelClient, Router, RoutingDecision, RoutingMethod, last_user_text};
use crate::request_body::RequestBody;
use crate::types::Operation;

/// Thresholds are tried in hundredths.
const STEPS: usize = 100;

/// The result of routing one labelled prompt.
pub struct PromptResult {
    pub expected: usize,
    pub decision: RoutingDecision,
    pub latency: Duration,
    /// `None` if thresholds don't affect the prompt: a rule matched it, or it was not embedded.
    scores: Option<BestScores>,
    /// The route that the classifier would lead to, if there is a classifier.
    classified: Option<usize>,
}

impl PromptResult {
    pub fn chosen(&self) -> usize {
        self.decision.route
    }
}

/// The thresholds that do best with one comparison.
pub struct Tuning {
    pub comparison: Comparison,
    pub threshold: f64,
    /// `None` without a classifier.
    pub ambiguous_threshold: Option<f64>,
    pub correct: usize,
}

impl Router {
    /// Routes `text` as a single user message. Then runs the layers that the cascade skipped, so
    /// that other thresholds can be simulated.
    pub async fn evaluate_prompt(
        &self,
        text: &str,
        expected: usize,
        client: &impl ModelClient,
    ) -> PromptResult {
        let body = json!({"messages": [{"role": "user", "content": text}]}).to_string();
        let body =
            RequestBody::scan(&Operation::CHAT, None, body.into()).expect("the body is valid");
        let started = Instant::now();
        let decision = self.decide(&body, client).await;
        let latency = started.elapsed();
        let text = last_user_text(&body).filter(|_| decision.method != RoutingMethod::Heuristic);
        let (mut scores, mut classified) = (None, None);
        if let (Some(text), Some(semantic)) = (text, &self.semantic) {
            scores = semantic.score(&text, client).await.ok();
            if let Some(classifier) = &self.classifier {
                let best = classifier.classify(&text, client).await.ok();
                let confident = best.filter(|best| classifier.is_confident(*best));
                classified = Some(confident.map_or(self.settings.default_route, |best| best.route));
            }
        }
        PromptResult {
            expected,
            decision,
            latency,
            scores,
            classified,
        }
    }

    /// Returns the best thresholds for each comparison, best first. Empty without the semantic
    /// layer.
    pub fn tune(&self, results: &[PromptResult]) -> Vec<Tuning> {
        let comparisons = Comparison::ALL
            .into_iter()
            .filter(|_| self.semantic.is_some());
        let mut tunings: Vec<_> = comparisons
            .map(|comparison| self.tune_with(comparison, results))
            .collect();
        tunings.sort_by_key(|tuning| Reverse(tuning.correct));
        tunings
    }

    /// Ties go to the thresholds that call the classifier least, and then to the highest, which
    /// send the most off-topic prompts to the default route.
    fn tune_with(&self, comparison: Comparison, results: &[PromptResult]) -> Tuning {
        let (mut bands, mut correct_regardless) = ([ScoreBand::default(); STEPS + 2], 0);
        for result in results {
            let is_correct = |route| usize::from(route == Some(result.expected));
            let Some(best) = result.scores.map(|scores| scores.best(comparison)) else {
                correct_regardless += is_correct(Some(result.chosen()));
                continue;
            };
            let reached = (0..=STEPS).take_while(|&step| best.score >= threshold(step) as f32);
            let band = &mut bands[reached.count()];
            band.prompts += 1;
            band.correct_by_default += is_correct(Some(self.settings.default_route));
            band.correct_by_classifier += is_correct(result.classified);
            band.correct_by_score += is_correct(Some(best.route));
        }
        let sum = |bands: &[ScoreBand], count: fn(&ScoreBand) -> usize| {
            bands.iter().map(count).sum::<usize>()
        };
        let outcome = |(high, low): (usize, usize)| {
            let (below, between) = (&bands[..=low], &bands[low + 1..high + 1]);
            let correct = sum(below, |band| band.correct_by_default)
                + sum(between, |band| band.correct_by_classifier)
                + sum(&bands[high + 1..], |band| band.correct_by_score);
            (
                correct,
                Reverse(sum(between, |band| band.prompts)),
                high,
                low,
            )
        };
        let has_classifier = self.classifier.is_some();
        let lows = |high| {
            if has_classifier {
                0..=high
            } else {
                high..=high
            }
        };
        let pairs = (0..=STEPS).flat_map(|high| lows(high).map(move |low| (high, low)));
        let (correct, _, high, low) = pairs.map(outcome).max().expect("there are thresholds");
        Tuning {
            comparison,
            threshold: threshold(high),
            ambiguous_threshold: has_classifier.then(|| threshold(low)),
            correct: correct + correct_regardless,
        }
    }
}

/// Counts the prompts whose scores lie between two adjacent thresholds.
#[derive(Clone, Copy, Default)]
struct ScoreBand {
    prompts: usize,
    correct_by_default: usize,
    correct_by_classifier: usize,
    correct_by_score: usize,
}

fn threshold(step: usize) -> f64 {
    step as f64 / STEPS as f64
}
