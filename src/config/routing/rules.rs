//! The `routing.heuristics` section.

use super::route_index;
use crate::config::field::{ConfigField, Section};
use crate::routing::{HeuristicRule, Keyword, Route, fold_case};

pub fn read(layer: &Section<'_>, routes: &[Route], is_on: bool) -> Option<Vec<HeuristicRule>> {
    let items = layer
        .get("rules")
        .as_ref()
        .map_or(Vec::new(), ConfigField::items);
    let rule = |entry: &Section<'_>| {
        let rule = entry
            .require("match")
            .map(|it| (it.section(conditions), it));
        let route = entry.require("route").filter(|_| is_on);
        let route = route.and_then(|it| route_index(&it, routes));
        let (rule, field) = rule?;
        if field.is_blank() {
            field.error("is blank; give it a condition, or write {} to match every request");
        }
        Some(HeuristicRule {
            route: route?,
            ..rule
        })
    };
    Some(items.iter().filter_map(|it| it.section(rule)).collect())
}

fn conditions(section: &Section<'_>) -> HeuristicRule {
    let keywords = |name| {
        let items = section
            .get(name)
            .as_ref()
            .map_or(Vec::new(), ConfigField::items);
        items
            .iter()
            .filter_map(|it| Keyword::new(&it.text()?))
            .collect()
    };
    if let Some(empty) = section.get("keywords").filter(ConfigField::is_empty) {
        empty.error("is empty; list a keyword, or remove the line");
    }
    let limit = |name| section.get(name)?.number(1..=u32::MAX as usize);
    HeuristicRule {
        route: 0,
        keywords: keywords("keywords"),
        exclude: keywords("exclude"),
        system_prompt_contains: (section
            .get("system_prompt_contains")
            .and_then(|it| it.text()))
        .map(|text| fold_case(&text)),
        max_tokens_lt: limit("max_tokens_lt").map(|limit| limit as u64),
        message_length_lt: limit("message_length_lt"),
        has_tools: section.flag("has_tools"),
    }
}
