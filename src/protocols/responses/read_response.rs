//! Reads one of OpenAI's responses, whole or as events.

use std::collections::HashSet;

use crate::json::{Member, Text, Value};
use crate::protocols::chat;
use crate::protocols::neutral::{
    self, DecodeError, FinishReason, ReasoningSignature, ResponseBuilder,
};

/// Items are known by their index. Servers differ in what they stream and what they give only when
/// an item is done, so this keeps what has been passed on.
#[derive(Default)]
pub struct Reader {
    begun_calls: HashSet<u64>,
    streamed: HashSet<u64>,
    has_items: bool,
}

impl neutral::Reader for Reader {
    fn event(
        &mut self,
        _: &str,
        event: Value<'_>,
        sink: &mut ResponseBuilder,
    ) -> Result<(), DecodeError> {
        let [kind, index, delta, item, response, part, error] = event.pick([
            "type",
            "output_index",
            "delta",
            "item",
            "response",
            "summary_index",
            "error",
        ]);
        let (kind, index) = (kind.word(), index.count().unwrap_or(0));
        if !delta.text().is_empty() && self.streamed.insert(index) {
            sink.kept_bytes += size_of::<u64>();
        }
        match kind.strip_prefix("response.").unwrap_or(&kind) {
            "output_text.delta" => sink.text(delta.text()),
            "refusal.delta" => sink.refusal(delta.text()),
            "reasoning_summary_text.delta" | "reasoning_text.delta" | "reasoning.delta" => {
                sink.reasoning(delta.text())
            }
            "reasoning_summary_part.added" if part.count() > Some(0) => {
                sink.reasoning(Text::of("\n\n"))
            }
            "function_call_arguments.delta" => sink.arguments(index, delta.text()),
            "output_item.added" => self.begin_call(index, item, sink),
            "output_item.done" => self.item(index, item, sink),
            "created" => sink.start(),
            "completed" | "incomplete" | "done" | "failed" => {
                self.whole(response.ok_or(DecodeError::NOT_AN_ANSWER)?, sink)?
            }
            _ if kind == "error" || error.is_some() => return Err(DecodeError::reported(event)),
            _ => {}
        }
        Ok(())
    }

    fn whole(
        &mut self,
        response: Value<'_>,
        sink: &mut ResponseBuilder,
    ) -> Result<(), DecodeError> {
        let [output, status, details, usage, error] =
            response.pick(["output", "status", "incomplete_details", "usage", "error"]);
        let is_passed_on = self.has_items || !self.streamed.is_empty();
        for (index, item) in (0..).zip(output.filter(|_| !is_passed_on).items()) {
            self.item(index, Some(item), sink);
        }
        sink.report(usage.and_then(chat::read_usage));
        sink.finish = Some(match (&*status.word(), &*details.member("reason").word()) {
            _ if error.is_some() => return Err(DecodeError::reported(response)),
            ("incomplete", "content_filter") => FinishReason::Filtered,
            ("incomplete", _) => FinishReason::Length,
            ("completed", _) => FinishReason::Stop,
            ("", _) if output.is_some() || is_passed_on => FinishReason::Stop,
            _ => {
                return Err(DecodeError::Malformed(
                    "sent a response that has not ended well",
                ));
            }
        });
        sink.is_done = true;
        Ok(())
    }
}

impl Reader {
    fn begin_call(&mut self, index: u64, item: Option<Value<'_>>, sink: &mut ResponseBuilder) {
        let [kind, id, name] = item.members(["type", "call_id", "name"]);
        if kind.word() == "function_call" && self.begun_calls.insert(index) {
            sink.call(index, &id.word(), &name.word(), None);
        }
    }

    /// Hosted tools' items are left out.
    fn item(&mut self, index: u64, item: Option<Value<'_>>, sink: &mut ResponseBuilder) {
        let [kind, id, content, summary, encrypted, arguments] = item.members([
            "type",
            "id",
            "content",
            "summary",
            "encrypted_content",
            "arguments",
        ]);
        self.has_items = true;
        self.begin_call(index, item, sink);
        // A server that gives no indexes has them all as 0.
        let is_new = !self.streamed.remove(&index);
        self.begun_calls.remove(&index);
        match &*kind.word() {
            "message" if is_new => {
                for part in content.items() {
                    let [text, refusal] = part.pick(["text", "refusal"]);
                    sink.text(text.text());
                    sink.refusal(refusal.text());
                }
            }
            "function_call" => {
                sink.arguments(
                    index,
                    ResponseBuilder::encoded(arguments.filter(|_| is_new)),
                );
                sink.end_call(index);
            }
            "reasoning" => {
                let parts = [summary, content]
                    .into_iter()
                    .filter(|_| is_new)
                    .flat_map(Member::items);
                sink.reasoning(Text::join(
                    parts.map(|part| part.get("text").text()),
                    "\n\n",
                ));
                if encrypted.is_some() {
                    let (id, content) = (id.word().into_owned(), encrypted.word().into_owned());
                    sink.seal(ReasoningSignature::OpenAi { id, content });
                }
            }
            _ => {}
        }
    }
}
