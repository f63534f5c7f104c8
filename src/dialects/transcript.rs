//! The roles and texts of a request's conversation, in any client dialect.

use std::borrow::Cow;

use crate::json::{self, Value};

pub struct Turn<'a> {
    pub role: Cow<'a, str>,
    content: Value<'a>,
}

impl Turn<'_> {
    /// Content that is given as parts counts as their texts, a line each.
    pub fn text(&self) -> String {
        let mut text = self.content.as_str().unwrap_or_default().into_owned();
        self.content.each_element(|part| {
            if let Some(part) = part.get("text").and_then(Value::as_str) {
                if !text.is_empty() {
                    text.push('\n');
                }
                text.push_str(&part);
            }
        });
        text
    }
}

/// Visits the turns in the order in which they are written. A body that is not JSON has none.
pub fn each_turn<'a>(request: &'a [u8], mut visit: impl FnMut(Turn<'a>)) {
    let _ = json::each_member(request, |name, value| {
        let mut whole_value_is = |role: &'static str| {
            visit(Turn {
                role: role.into(),
                content: value,
            });
        };
        match name {
            "system" | "instructions" if !value.is_null() => whole_value_is("system"),
            "input" | "prompt" if value.as_str().is_some() => whole_value_is("user"),
            "messages" | "input" => value.each_element(|message| {
                let role = message.get("role").and_then(Value::as_str);
                if let (Some(role), Some(content)) = (role, message.get("content")) {
                    visit(Turn { role, content });
                }
            }),
            _ => {}
        }
    });
}
