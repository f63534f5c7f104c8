//! The changes that the gateway makes to a request, beside its model's name.

use super::Payload;
use crate::endpoint::Endpoint;

/// Every field by which a client can cap the output.
pub const OUTPUT_CAPS: [&str; 4] = [
    "max_tokens",
    "max_completion_tokens",
    "max_output_tokens",
    "n_predict",
];

#[derive(Default)]
pub struct Edits {
    /// A chat stream is to report its usage, though the client did not ask.
    pub asks_for_usage: bool,
    /// Top-level members to replace or add, each with its JSON text.
    pub(super) members: Vec<(&'static str, String)>,
}

impl Edits {
    pub fn new(asks_for_usage: bool) -> Self {
        Self {
            asks_for_usage,
            members: Vec::new(),
        }
    }

    pub fn default_temperature(&mut self, payload: &Payload, temperature: f64) {
        if payload.operation().generates_text() && payload.field("temperature").is_none() {
            self.set("temperature", temperature);
        }
    }

    /// `chat_field` is what this provider calls the cap in a chat request.
    pub fn default_output_cap(&mut self, payload: &Payload, chat_field: &'static str, tokens: u64) {
        let has_cap = OUTPUT_CAPS.iter().any(|cap| payload.field(cap).is_some());
        if payload.operation().generates_text() && !has_cap {
            self.set(cap_field(payload, chat_field), tokens);
        }
    }

    fn set(&mut self, name: &'static str, json: impl ToString) {
        self.members.retain(|(present, _)| *present != name);
        self.members.push((name, json.to_string()));
    }
}

fn cap_field(payload: &Payload, chat_field: &'static str) -> &'static str {
    match payload.operation().endpoint {
        Endpoint::Chat => chat_field,
        Endpoint::Responses => "max_output_tokens",
        _ => "max_tokens",
    }
}
