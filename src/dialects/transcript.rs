//! The roles and texts of a request's conversation, in any client dialect.

use std::borrow::Cow;

use crate::json::{self, Value};

/// The top-level fields that hold a chat's turns.
pub const FIELDS: [&str; 4] = ["system", "instructions", "messages", "input"];

pub struct Turn<'a> {
    pub role: Cow<'a, str>,
    content: Value<'a>,
}

impl<'a> Turn<'a> {
    /// Content that is given as parts counts as their texts, a line each.
    pub fn text(&self) -> Cow<'a, str> {
        text_of(self.content)
    }

    /// In characters, with the results of tools that it holds.
    pub fn length(&self) -> usize {
        let mut length = self.text().chars().count();
        self.content.pick_from_each(["content"], |[result]| {
            length += result.map_or(0, |result| text_of(result).chars().count());
        });
        length
    }
}

fn text_of(content: Value<'_>) -> Cow<'_, str> {
    let mut text = content.as_str().unwrap_or_default();
    content.pick_from_each(["text"], |[part]| match part.and_then(Value::as_str) {
        Some(part) if text.is_empty() => text = part,
        Some(part) => text.to_mut().extend(["\n", &part]),
        None => {}
    });
    text
}

/// Visits the turns in the order in which they are written. A body that is not JSON has none.
pub fn each_turn<'a>(request: &'a [u8], mut visit: impl FnMut(Turn<'a>)) {
    let _ = json::each_member(request, |name, value| each_turn_in(name, value, &mut visit));
}

/// Visits the turns in one top-level field.
pub fn each_turn_in<'a>(field: &str, value: Value<'a>, mut visit: impl FnMut(Turn<'a>)) {
    let mut visit = |role, content| visit(Turn { role, content });
    match field {
        "system" | "instructions" if !value.is_null() => visit("system".into(), value),
        "input" | "prompt" if value.as_json().starts_with('"') => visit("user".into(), value),
        "messages" | "input" => {
            value.pick_from_each(["role", "content", "output"], |members| {
                match (members[0].and_then(Value::as_str), members) {
                    (Some(role), [_, Some(content), _]) => visit(role, content),
                    (None, [.., Some(output)]) => visit("tool".into(), output),
                    _ => {}
                }
            })
        }
        _ => {}
    }
}
