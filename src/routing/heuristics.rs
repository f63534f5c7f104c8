//! The first layer: the operator's rules.

use std::cell::LazyCell;

use super::{Keyword, fold_case};
use crate::protocols::transcript::Turn;
use crate::request_body::RequestBody;

/// All the conditions that it has must hold.
#[derive(Default)]
pub struct Rule {
    pub route: usize,
    /// Any one, in the user's messages.
    pub keywords: Vec<Keyword>,
    /// Any one cancels the rule.
    pub exclude: Vec<Keyword>,
    /// With its case folded.
    pub system_prompt_contains: Option<String>,
    pub max_tokens_lt: Option<u64>,
    pub message_length_lt: Option<usize>,
    pub has_tools: Option<bool>,
}

pub fn first_match(rules: &[Rule], payload: &RequestBody) -> Option<usize> {
    let turns =
        LazyCell::new(|| Vec::from_iter(payload.turns_of(&["user", "system", "developer"])));
    let texts = |of_user: bool| -> Vec<_> {
        let turns = turns.iter().filter(|turn| (turn.role == "user") == of_user);
        turns.map(|turn| fold_case(turn.text())).collect()
    };
    let (user, system) = (
        LazyCell::new(|| texts(true)),
        LazyCell::new(|| texts(false)),
    );
    let user_says = |word: &Keyword| user.iter().any(|text| word.appears_in(text));
    let is_shorter_than = |limit| {
        let add = |sum, turn: Turn<'_>| Some(sum + turn.length()).filter(|sum| *sum < limit);
        payload.turns().try_fold(0, add).is_some()
    };
    // The cheapest conditions first.
    let holds = |rule: &&Rule| {
        (rule.has_tools).is_none_or(|wanted| wanted == payload.has_tools())
            && (rule.max_tokens_lt)
                .is_none_or(|limit| payload.output_cap().is_some_and(|cap| cap < limit))
            && rule.message_length_lt.is_none_or(is_shorter_than)
            && (rule.system_prompt_contains.as_ref())
                .is_none_or(|part| system.iter().any(|text| text.contains(part)))
            && (rule.keywords.is_empty() || rule.keywords.iter().any(user_says))
            && !rule.exclude.iter().any(user_says)
    };
    rules.iter().find(holds).map(|rule| rule.route)
}
