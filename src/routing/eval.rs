//! How well the routes do on labelled prompts, and which settings would do best.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use serde_json::json;

use super::index::Scores;
use super::{Comparison, ModelClient, Router, RoutingDecision, RoutingMethod, last_words};
use crate::request_body::RequestBody;
use crate::types::Operation;

/// Thresholds are tried in hundredths.
const STEPS: usize = 100;

/// What came of one prompt.
pub struct Trial {
    pub expected: usize,
    pub decision: RoutingDecision,
    pub time: Duration,
    /// `None` where no threshold matters: a rule took it, or it was not embedded.
    scores: Option<Scores>,
    /// Where the classifier would send it, if there is one.
    classified: Option<usize>,
}

impl Trial {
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
    /// Routes `text` as a client's one message, and then asks the layers that had no turn.
    pub async fn try_prompt(
        &self,
        text: &str,
        expected: usize,
        errands: &impl ModelClient,
    ) -> Trial {
        let body = json!({"messages": [{"role": "user", "content": text}]}).to_string();
        let payload = RequestBody::scan(&Operation::CHAT, None, body.into()).expect("it is valid");
        let began = Instant::now();
        let decision = self.decide(&payload, errands).await;
        let time = began.elapsed();
        let text = last_words(&payload).filter(|_| decision.method != RoutingMethod::Heuristic);
        let (mut scores, mut classified) = (None, None);
        if let (Some(text), Some(semantic)) = (text, &self.semantic) {
            scores = semantic.score(&text, errands).await.ok();
            if let Some(classifier) = &self.classifier {
                let answer = classifier.classify(&text, errands).await.ok();
                let sure = answer.filter(|answer| classifier.is_sure_of(*answer));
                classified = Some(sure.map_or(self.settings.default_route, |it| it.route));
            }
        }
        Trial {
            expected,
            decision,
            time,
            scores,
            classified,
        }
    }

    /// Best first. Without embeddings there is nothing to tune.
    pub fn tune(&self, trials: &[Trial]) -> Vec<Tuning> {
        let comparisons = Comparison::ALL
            .into_iter()
            .filter(|_| self.semantic.is_some());
        let mut tunings: Vec<_> = comparisons.map(|it| self.tune_with(it, trials)).collect();
        tunings.sort_by_key(|tuning| Reverse(tuning.correct));
        tunings
    }

    /// Of thresholds that tie, those win that ask the classifier least, and then the highest, which
    /// leave most of what no route is meant for to the default.
    fn tune_with(&self, comparison: Comparison, trials: &[Trial]) -> Tuning {
        let (mut bands, mut fixed) = ([Band::default(); STEPS + 2], 0);
        for trial in trials {
            let is_right = |route| usize::from(route == Some(trial.expected));
            let Some(best) = trial.scores.map(|scores| scores.by(comparison)) else {
                fixed += is_right(Some(trial.chosen()));
                continue;
            };
            let reached = (0..=STEPS).take_while(|&step| best.score >= threshold(step) as f32);
            let band = &mut bands[reached.count()];
            band.prompts += 1;
            band.right_by_default += is_right(Some(self.settings.default_route));
            band.right_by_classifier += is_right(trial.classified);
            band.right_by_score += is_right(Some(best.route));
        }
        let sum =
            |bands: &[Band], count: fn(&Band) -> usize| bands.iter().map(count).sum::<usize>();
        let outcome = |(high, low): (usize, usize)| {
            let (below, between) = (&bands[..=low], &bands[low + 1..high + 1]);
            let correct = sum(below, |it| it.right_by_default)
                + sum(between, |it| it.right_by_classifier)
                + sum(&bands[high + 1..], |it| it.right_by_score);
            (correct, Reverse(sum(between, |it| it.prompts)), high, low)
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
            correct: correct + fixed,
        }
    }
}

/// The prompts whose scores reach the same thresholds.
#[derive(Clone, Copy, Default)]
struct Band {
    prompts: usize,
    right_by_default: usize,
    right_by_classifier: usize,
    right_by_score: usize,
}

fn threshold(step: usize) -> f64 {
    step as f64 / STEPS as f64
}
