//! A key's `limits` and `budgets`.

use std::num::NonZeroU64;

use serde::de::{DeserializeOwned, IntoDeserializer, value};

use super::field::{Field, Section};
use super::keys::separate_patterns;
use crate::limits::{Budget, Limits};

pub fn limits(key: &Section<'_>) -> Limits {
    key.section("limits", |limits| {
        // To some 0 means "no limit", and to others "nothing at all", so it is refused.
        let limit = |name| NonZeroU64::new(limits.get(name)?.number(1..=1 << 50)? as u64);
        Limits {
            requests_per_minute: limit("requests_per_minute"),
            tokens_per_minute: limit("tokens_per_minute"),
            tokens_per_day: limit("tokens_per_day"),
            max_concurrent: limit("max_concurrent"),
        }
    })
}

pub fn budgets(key: &Section<'_>) -> Vec<Budget> {
    let Some(field) = key.get("budgets") else {
        return Vec::new();
    };
    let items = field.items();
    let budgets: Vec<_> = items
        .iter()
        .filter_map(|item| item.section(budget))
        .collect();
    if budgets.len() == items.len() {
        field.check(Budget::check_all(&budgets));
    }
    budgets
}

fn budget(entry: &Section<'_>) -> Option<Budget> {
    let usd = entry.require("usd").and_then(|field| field.dollars());
    let period = (entry.require("period")).and_then(|f| word(&f, "day, week, month or total"));
    let models = entry
        .get("models")
        .map(|field| separate_patterns(&field).into());
    let per = entry.get("per").and_then(|field| word(&field, "`user`"));
    let mode = entry
        .get("mode")
        .and_then(|field| word(&field, "hard or soft"));
    Some(Budget {
        usd: usd?,
        period: period?,
        models,
        per,
        mode: mode.unwrap_or_default(),
    })
}

fn word<T: DeserializeOwned>(field: &Field<'_>, choices: &str) -> Option<T> {
    let word: Result<T, value::Error> =
        T::deserialize(field.text()?.to_lowercase().into_deserializer());
    field.check(word.map_err(|_| format!("must be {choices}")))
}
