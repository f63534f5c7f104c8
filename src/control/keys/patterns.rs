//! Finds stray characters in model patterns. A pattern with one is rejected when it is written. One
//! that is already stored is only flagged, so that its key still works and can be changed.

use crate::auth::{KeyRules, VirtualKey};
use crate::control::error::InField;
use crate::control::{ControlError, ControlResult, FieldPath};
use crate::limits::Budget;
use crate::types::ModelPattern;

pub(in crate::control) fn check_budget_patterns(budgets: &[Budget]) -> ControlResult<()> {
    (Budget::patterns(budgets).try_for_each(ModelPattern::check_characters)).in_field("budgets")
}

/// Checks each list of `rules` whose field `is_written`.
pub(super) fn check_rule_patterns(
    rules: &KeyRules,
    is_written: impl Fn(&str) -> bool,
) -> ControlResult<()> {
    for (field, patterns) in model_lists(rules)
        .into_iter()
        .filter(|(field, _)| is_written(field))
    {
        for (index, pattern) in patterns.iter().enumerate() {
            pattern.check_characters().map_err(|problem| {
                ControlError::invalid_field(FieldPath::from(field).index(index), problem)
            })?;
        }
    }
    Ok(())
}

/// Describes the key's first pattern that has a stray character.
pub(super) fn pattern_warning(key: &VirtualKey) -> Option<String> {
    let in_rules = model_lists(&key.rules).into_iter();
    let in_rules =
        in_rules.flat_map(|(field, patterns)| patterns.iter().map(move |it| (field, it)));
    let in_budgets = Budget::patterns(&key.budgets).map(|pattern| ("budgets", pattern));
    in_rules.chain(in_budgets).find_map(|(field, pattern)| {
        let problem = pattern.check_characters().err()?;
        Some(format!("The pattern `{pattern}` in `{field}` {problem}."))
    })
}

fn model_lists(rules: &KeyRules) -> [(&'static str, &[ModelPattern]); 2] {
    [
        ("deniedModels", &rules.denied_models),
        (
            "allowedModels",
            rules.allowed_models.as_deref().unwrap_or_default(),
        ),
    ]
}
