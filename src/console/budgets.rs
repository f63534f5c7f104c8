//! Budgets and limits, which keys and organizations both have: their bars, and their fields.

use askama::Template;
use askama::filters::HtmlSafe;
use serde::Deserialize;
use serde_json::Value;

use super::figures::{Dollars, Time, percent};
use super::form::{Extra, Field, Group};
use super::visit::Visit;
use crate::limits::Budget;

const MAX_BUDGETS: usize = 32;

#[derive(Deserialize, Template)]
#[serde(rename_all = "camelCase")]
#[template(path = "budget_bar.html")]
pub struct BudgetBar {
    budget: Budget,
    spent_usd: Dollars,
    used: f64,
    pub resets_at: Option<Time>,
}

impl HtmlSafe for BudgetBar {}

impl BudgetBar {
    pub fn is_near_its_end(&self) -> bool {
        self.used >= 0.8
    }

    /// As in "$5.00 a day on gpt-*".
    fn terms(&self) -> String {
        let words = self.budget.to_string();
        let (_, after_amount) = words.split_once(' ').unwrap_or_default();
        format!("{} {after_amount}", Dollars(self.budget.usd.into()))
    }
}

/// A row for each budget that was posted or that `record` has, and at least one.
pub fn budget_fields(visit: &Visit, record: &Value) -> Group {
    let count = match &visit.posted {
        Some(typed) => (0..MAX_BUDGETS)
            .take_while(|n| typed.0.contains_key(&format!("budgets.{n}.usd")))
            .count(),
        None => 0,
    };
    let stored = record["budgets"].as_array().map_or(0, Vec::len);
    let row = |n| {
        let name = |member| format!("budgets.{n}.{member}");
        let periods = [
            ("month", "A month"),
            ("week", "A week"),
            ("day", "A day"),
            ("total", "In total"),
        ];
        vec![
            Field::decimal(name("usd"), "Amount in dollars"),
            Field::choice(name("period"), "Period", periods),
            Field::choice(name("mode"), "Kind", [("hard", "Hard"), ("soft", "Soft")]),
            Field::choice(
                name("per"),
                "For",
                [("", "All users"), ("user", "Each user")],
            ),
            Field::list(name("models"), "Only on models"),
        ]
    };
    let hint = "Leave the amount empty for none. A hard budget is never exceeded; a soft one admits requests until it is spent.";
    Group {
        hint: Some(hint),
        member: "budgets",
        rows: (0..count.max(stored).max(1)).map(row).collect(),
        ..Group::default().titled("Budgets", Extra::Repeated)
    }
}

pub fn limit_fields() -> Group {
    let row = vec![
        Field::whole("limits.requestsPerMinute", "Requests a minute"),
        Field::whole("limits.tokensPerMinute", "Tokens a minute"),
        Field::whole("limits.tokensPerDay", "Tokens a day"),
        Field::whole("limits.maxConcurrent", "Requests at once"),
    ];
    Group {
        rows: vec![row],
        ..Group::default().titled("Rate limits", Extra::Folded)
    }
}
