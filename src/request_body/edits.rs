//! The changes that the gateway makes to a request, beside its model's name.

use serde_json::{Value, json};

use super::RequestBody;
use crate::protocols::without_foreign_reasoning;
use crate::types::ApiKind;

/// Every field by which a client can cap the output.
pub const OUTPUT_CAPS: [&str; 4] = [
    "max_tokens",
    "max_completion_tokens",
    "max_output_tokens",
    "n_predict",
];
/// Anthropic refuses a smaller allowance for thinking.
const LEAST_THINKING_TOKENS: u64 = 1024;

#[derive(Default)]
pub struct Edits {
    /// A chat stream is to report its usage, though the client did not ask.
    pub asks_for_usage: bool,
    /// It goes out in another dialect, and so without the words that ask for a tier of service.
    pub is_translated: bool,
    /// The output cap that these edits set, if they set one.
    pub cap: Option<u64>,
    /// Top-level members to replace or add, each with its JSON text.
    pub(super) members: Vec<(&'static str, String)>,
}

impl Edits {
    pub fn new(asks_for_usage: bool) -> Self {
        Self {
            asks_for_usage,
            ..Self::default()
        }
    }

    pub fn default_temperature(&mut self, payload: &RequestBody, temperature: f64) {
        if payload.operation().generates_text() && payload.field("temperature").is_none() {
            self.set("temperature", temperature);
        }
    }

    /// `chat_field` is what this provider calls the cap in a chat request.
    pub fn default_output_cap(
        &mut self,
        payload: &RequestBody,
        chat_field: &'static str,
        tokens: u64,
    ) {
        let has_cap = OUTPUT_CAPS.iter().any(|cap| payload.field(cap).is_some());
        if payload.operation().generates_text() && !has_cap {
            self.lower_output_cap(payload, chat_field, tokens);
        }
    }

    /// Lowers every cap that the client sent, and adds one if none of those would be honoured.
    pub fn lower_output_cap(
        &mut self,
        payload: &RequestBody,
        chat_field: &'static str,
        tokens: u64,
    ) {
        self.cap = Some(tokens);
        for name in OUTPUT_CAPS {
            if payload
                .count(name)
                .is_some_and(|cap| !(1.0..=tokens as f64).contains(&cap))
            {
                self.set(name, tokens);
            }
        }
        let honoured = honoured_caps(payload);
        if !honoured.iter().any(|name| payload.field(name).is_some()) {
            let is_chat = payload.operation().kind == ApiKind::Chat;
            self.set(if is_chat { chat_field } else { honoured[0] }, tokens);
        }
        self.lower_allowance(payload, ["thinking", "budget_tokens"], tokens);
        self.lower_allowance(payload, ["reasoning", "max_tokens"], tokens);
    }

    pub fn drop_foreign_reasoning(&mut self, payload: &RequestBody) {
        let field = match payload.operation().kind {
            ApiKind::Messages => "messages",
            ApiKind::Responses => "input",
            _ => return,
        };
        if let Some(turns) = payload.field(field).and_then(without_foreign_reasoning) {
            self.set(field, turns);
        }
    }

    /// An allowance for thinking must stay under the cap, with room for the answer.
    fn lower_allowance(
        &mut self,
        payload: &RequestBody,
        [field, member]: [&'static str; 2],
        cap: u64,
    ) {
        let settings = payload
            .field(field)
            .map(|value| serde_json::from_str(value.as_json()));
        let Some(Ok(Value::Object(mut settings))) = settings else {
            return;
        };
        if (settings.get(member).and_then(Value::as_f64)).is_some_and(|tokens| tokens >= cap as f64)
        {
            if field == "thinking" && cap <= LEAST_THINKING_TOKENS {
                return self.set(field, json!({"type": "disabled"}));
            }
            settings[member] = (cap / 2).max(LEAST_THINKING_TOKENS).min(cap - 1).into();
            self.set(field, Value::Object(settings));
        }
    }

    fn set(&mut self, name: &'static str, json: impl ToString) {
        self.members.retain(|(present, _)| *present != name);
        self.members.push((name, json.to_string()));
    }
}

/// The caps that this API has. A provider would ignore any other, and generate without end.
pub fn honoured_caps(payload: &RequestBody) -> &'static [&'static str] {
    match payload.operation().kind {
        ApiKind::Chat => &["max_tokens", "max_completion_tokens"],
        ApiKind::Responses => &["max_output_tokens"],
        _ => &["max_tokens"],
    }
}
