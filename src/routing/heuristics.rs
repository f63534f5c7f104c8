//! The first layer: heuristic rules from the config.

use std::cell::LazyCell;

use super::{Keyword, fold_case};
use crate::protocols::transcript::Turn;
use crate::request_body::RequestBody;

/// A rule matches if all of the conditions that it sets hold.
#[derive(Default)]
pub struct HeuristicRule {
    pub route: usize,
    /// At least one of these must appear in the user's messages.
    pub keywords: Vec<Keyword>,
    /// None of these may appear in the user's messages.
    pub exclude: Vec<Keyword>,
    /// Case-folded.
    pub system_prompt_contains: Option<String>,
    pub max_tokens_lt: Option<u64>,
    pub message_length_lt: Option<usize>,
    pub has_tools: Option<bool>,
}

/// Returns the route of the first rule that matches.
pub fn first_match(rules: &[HeuristicRule], body: &RequestBody) -> Option<usize> {
    let turns =
        LazyCell::new(|| Vec::from_iter(body.turns_with_roles(&["user", "system", "developer"])));
    let texts = |is_user: bool| -> Vec<_> {
        let turns = turns.iter().filter(|turn| (turn.role == "user") == is_user);
        turns.map(|turn| fold_case(turn.text())).collect()
    };
    let (user, system) = (
        LazyCell::new(|| texts(true)),
        LazyCell::new(|| texts(false)),
    );
    let in_user_text = |word: &Keyword| user.iter().any(|text| word.appears_in(text));
    let is_shorter_than = |limit| {
        let add = |sum, turn: Turn<'_>| Some(sum + turn.char_count()).filter(|sum| *sum < limit);
        body.turns().try_fold(0, add).is_some()
    };
    // The cheapest conditions first.
    let matches = |rule: &&HeuristicRule| {
        (rule.has_tools).is_none_or(|expected| expected == body.has_tools())
            && (rule.max_tokens_lt)
                .is_none_or(|limit| body.output_cap().is_some_and(|cap| cap < limit))
            && rule.message_length_lt.is_none_or(is_shorter_than)
            && (rule.system_prompt_contains.as_ref())
                .is_none_or(|part| system.iter().any(|text| text.contains(part)))
            && (rule.keywords.is_empty() || rule.keywords.iter().any(in_user_text))
            && !rule.exclude.iter().any(in_user_text)
    };
    rules.iter().find(matches).map(|rule| rule.route)
}
