//! Reads one of Anthropic's messages, whole or as events.

use super::read_usage;
use crate::json::{Member, Value};
use crate::protocols::neutral::{
    self, DecodeError, FinishReason, ReasoningSignature, ResponseBuilder,
};

#[derive(Default)]
pub struct Reader {
    /// Of the thinking block that is open. It may come in pieces.
    signature: String,
}

impl neutral::Reader for Reader {
    fn event(
        &mut self,
        _: &str,
        event: Value<'_>,
        sink: &mut ResponseBuilder,
    ) -> Result<(), DecodeError> {
        let [kind, index, delta, block, message, usage, error] = event.pick([
            "type",
            "index",
            "delta",
            "content_block",
            "message",
            "usage",
            "error",
        ]);
        let index = index.count().unwrap_or(0);
        match &*kind.word() {
            "content_block_delta" => {
                let [text, arguments, thinking, signature] =
                    delta.members(["text", "partial_json", "thinking", "signature"]);
                sink.text(text.text());
                sink.arguments(index, arguments.text());
                sink.reasoning(thinking.text());
                sink.kept_bytes += signature.word().len();
                self.signature.push_str(&signature.word());
            }
            "content_block_start" => self.block(block, Some(index), sink),
            "content_block_stop" => {
                sink.end_call(index);
                self.end_thinking(sink);
            }
            "message_start" => {
                report(message.member("usage"), sink);
                sink.start();
            }
            "message_delta" => {
                report(usage, sink);
                sink.finish = finish(delta.member("stop_reason"))?.or(sink.finish);
            }
            "message_stop" => sink.is_done = true,
            _ if error.is_some() => return Err(DecodeError::reported(event)),
            _ => {}
        }
        Ok(())
    }

    fn whole(&mut self, message: Value<'_>, sink: &mut ResponseBuilder) -> Result<(), DecodeError> {
        let [content, stop_reason, usage, error] =
            message.pick(["content", "stop_reason", "usage", "error"]);
        if error.is_some() {
            return Err(DecodeError::reported(message));
        }
        for block in content.items() {
            self.block(Some(block), None, sink);
            self.end_thinking(sink);
        }
        report(usage, sink);
        (sink.finish, sink.is_done) = (finish(stop_reason)?, content.is_some_and(Value::is_array));
        Ok(())
    }
}

impl Reader {
    /// With an `index` it is only the start of one. Hosted tools' blocks are left out.
    fn block(&mut self, block: Option<Value<'_>>, index: Option<u64>, sink: &mut ResponseBuilder) {
        let [kind, text, thinking, signature, data, id, name, input] = block.members([
            "type",
            "text",
            "thinking",
            "signature",
            "data",
            "id",
            "name",
            "input",
        ]);
        match (&*kind.word(), index) {
            ("text", _) => sink.text(text.text()),
            ("thinking", _) => {
                sink.reasoning(thinking.text());
                self.signature = signature.word().into_owned();
            }
            ("redacted_thinking", _) => {
                sink.seal(ReasoningSignature::Redacted(data.word().into_owned()))
            }
            ("tool_use", None) => sink.whole_call(&id.word(), &name.word(), input, None),
            ("tool_use", Some(index)) => {
                sink.call(index, &id.word(), &name.word(), None);
                // Some servers give the arguments at once.
                sink.arguments(
                    index,
                    ResponseBuilder::encoded(input.filter(|it| it.as_json().contains(':'))),
                );
            }
            _ => {}
        }
    }

    fn end_thinking(&mut self, sink: &mut ResponseBuilder) {
        if !self.signature.is_empty() {
            sink.seal(ReasoningSignature::Claude(std::mem::take(
                &mut self.signature,
            )));
        }
    }
}

fn report(reported: Option<Value<'_>>, sink: &mut ResponseBuilder) {
    let mut usage = sink.usage();
    reported.inspect(|reported| read_usage(*reported, &mut usage));
    sink.report(usage);
}

/// Bedrock's reasons are these and a few more.
pub fn finish(stop_reason: Option<Value<'_>>) -> Result<Option<FinishReason>, DecodeError> {
    Ok(Some(match &*stop_reason.word() {
        "" => return Ok(None),
        "max_tokens" | "model_context_window_exceeded" => FinishReason::Length,
        "stop_sequence" => FinishReason::StopSequence,
        "refusal" | "guardrail_intervened" | "content_filtered" => FinishReason::Filtered,
        "malformed_model_output" | "malformed_tool_use" | "schema_enforcement_failed" => {
            return Err(DecodeError::Malformed(
                "could not make sense of its model's output",
            ));
        }
        _ => FinishReason::Stop,
    }))
}
