//! Reads a provider's chat completion, whole or in chunks.

use std::collections::HashMap;

use super::read_member_usage;
use crate::json::{Json, Member, Value};
use crate::protocols::neutral::{
    self, DecodeError, FinishReason, ReasoningSignature, ResponseBuilder,
};

#[derive(Default)]
pub struct Reader {
    /// By the provider's index: each call's id, and our key for it once it has a name.
    calls: HashMap<u64, (String, Option<u64>)>,
    last_index: u64,
    keys_given: u64,
    /// The member that the reasoning under way has come in.
    reasoning_field: Option<&'static str>,
    /// The entries of `reasoning_details` that must go back, and have not been passed on yet.
    details: Vec<String>,
}

impl neutral::Reader for Reader {
    fn event(
        &mut self,
        _: &str,
        chunk: Value<'_>,
        sink: &mut ResponseBuilder,
    ) -> Result<(), DecodeError> {
        self.read(chunk, "delta", sink).map(drop)
    }

    fn whole(&mut self, answer: Value<'_>, sink: &mut ResponseBuilder) -> Result<(), DecodeError> {
        sink.is_done = self.read(answer, "message", sink)?;
        self.end_reasoning(sink);
        Ok(())
    }
}

impl Reader {
    /// Says whether there was a choice with this `member`.
    fn read(
        &mut self,
        answer: Value<'_>,
        member: &str,
        sink: &mut ResponseBuilder,
    ) -> Result<bool, DecodeError> {
        let (mut usage, mut choices, mut has_failed) = (None, None, false);
        answer.each_member(|name, value| match name {
            "choices" => choices = Some(value),
            "error" => has_failed |= !value.is_null(),
            "object" => has_failed |= value.as_json() == "\"error\"",
            _ => read_member_usage(name, value, &mut usage),
        });
        let mut first = None;
        if let Some(choices) = choices {
            choices.pick_from_each([member, "finish_reason", "error"], |it| {
                first = first.or(Some(it))
            });
        }
        let [message, finish, error] = first.unwrap_or_default();
        if let Some(message) = message {
            self.message(message, member == "message", sink);
        }
        sink.report(usage);
        let finish = match &*finish.word() {
            "error" => return Err(DecodeError::reported(error.unwrap_or(answer))),
            _ if has_failed => return Err(DecodeError::reported(answer)),
            "" => return Ok(message.is_some()),
            "length" | "model_length" | "max_tokens" => FinishReason::Length,
            "content_filter" | "sensitive" => FinishReason::Filtered,
            "insufficient_system_resource" | "abort" => {
                return Err(DecodeError::Malformed("gave up on its answer"));
            }
            _ => FinishReason::Stop,
        };
        self.end_reasoning(sink);
        sink.finish = Some(finish);
        Ok(true)
    }

    fn message(&mut self, message: Value<'_>, is_whole: bool, sink: &mut ResponseBuilder) {
        let [
            content,
            calls,
            refusal,
            thought,
            other_thought,
            details,
            extra,
        ] = message.pick([
            "content",
            "tool_calls",
            "refusal",
            "reasoning_content",
            "reasoning",
            "reasoning_details",
            "extra_content",
        ]);
        sink.start();
        let thoughts = [
            ("reasoning_content", thought.text()),
            ("reasoning", other_thought.text()),
        ];
        if let Some((field, text)) = thoughts.into_iter().find(|(_, text)| !text.is_empty()) {
            self.reasoning_field = Some(field);
            sink.reasoning(text);
        }
        let must_go_back = |entry: &Value<'_>| {
            entry
                .pick(["data", "signature"])
                .iter()
                .any(|it| !it.text().is_empty())
        };
        (self.details).extend(
            details
                .items()
                .into_iter()
                .filter(must_go_back)
                .map(|it| it.as_json().to_owned()),
        );
        // Mistral gives content as parts.
        for part in content.items() {
            let [text, thinking] = part.pick(["text", "thinking"]);
            sink.reasoning(thinking.text());
            (thinking.items().into_iter()).for_each(|it| sink.reasoning(it.get("text").text()));
            sink.text(text.text());
        }
        let (text, calls) = (content.text(), calls.items());
        if !text.is_empty() || !calls.is_empty() {
            self.end_reasoning(sink);
        }
        sink.text(text);
        sink.refusal(refusal.text());
        for call in calls {
            self.call(call, is_whole, sink);
        }
        if let Some(seal) = ReasoningSignature::of_extra_content(extra) {
            sink.seal(seal);
        }
    }

    /// Some servers give every call the index 0, or none, so a new id starts a new call too.
    fn call(&mut self, call: Value<'_>, is_whole: bool, sink: &mut ResponseBuilder) {
        let [index, id, function, extra] = call.pick(["index", "id", "function", "extra_content"]);
        let ([name, arguments], id) = (function.members(["name", "arguments"]), id.word());
        let (name, seal) = (name.word(), ReasoningSignature::of_extra_content(extra));
        if is_whole {
            return sink.whole_call(&id, &name, arguments, seal);
        }
        self.last_index = index.count().unwrap_or(self.last_index);
        let (known_id, key) = self.calls.entry(self.last_index).or_default();
        let is_another = match id.is_empty() {
            true => index.is_none() && !name.is_empty(),
            false => id != *known_id && (!name.is_empty() || key.is_none()),
        };
        if is_another {
            (*known_id, *key) = (id.into_owned(), None);
        }
        if key.is_none() && !name.is_empty() {
            self.keys_given += 1;
            sink.call(*key.insert(self.keys_given), known_id, &name, seal);
        }
        if let Some(key) = *key {
            sink.arguments(key, ResponseBuilder::encoded(arguments));
        }
    }

    fn end_reasoning(&mut self, sink: &mut ResponseBuilder) {
        let field = self.reasoning_field.take().filter(|_| sink.is_reasoning());
        if !self.details.is_empty() {
            let entries = self.details.drain(..).map(|entry| Json::Raw(entry.into()));
            sink.seal(ReasoningSignature::ChatDetails(
                Json::from_iter(entries).render(),
            ));
        } else if let Some(field) = field {
            sink.seal(ReasoningSignature::ChatField(field.into()));
        }
    }
}
