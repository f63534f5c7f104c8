//! Reads what Converse gives, whole or as events.

use crate::json::{Member, Value};
use crate::protocols::Usage;
use crate::protocols::messages::read_response::finish;
use crate::protocols::neutral::{self, DecodeError, ReasoningSignature, ResponseBuilder};

#[derive(Default)]
pub struct Reader {
    /// Of the block that is open. It may come in pieces.
    signature: String,
}

impl neutral::Reader for Reader {
    fn event(
        &mut self,
        name: &str,
        event: Value<'_>,
        sink: &mut ResponseBuilder,
    ) -> Result<(), DecodeError> {
        let [index, delta, start, stop_reason, usage] =
            event.pick(["contentBlockIndex", "delta", "start", "stopReason", "usage"]);
        let index = index.count().unwrap_or(0);
        match name {
            "messageStart" => sink.start(),
            "contentBlockStart" => {
                if let Some((id, name, _)) = call(start.member("toolUse")) {
                    sink.call(index, &id.word(), &name.word(), None);
                }
            }
            "contentBlockDelta" => {
                let [text, call, reasoning] =
                    delta.members(["text", "toolUse", "reasoningContent"]);
                sink.text(text.text());
                sink.arguments(index, call.member("input").text());
                self.reasoning(reasoning, reasoning, sink);
            }
            "contentBlockStop" => {
                sink.end_call(index);
                self.end_reasoning(sink);
            }
            "messageStop" => sink.finish = finish(stop_reason)?,
            // It follows `messageStop`, and is the last.
            "metadata" => {
                sink.report(read_usage(usage));
                sink.is_done = sink.finish.is_some();
            }
            _ => {}
        }
        Ok(())
    }

    fn whole(&mut self, answer: Value<'_>, sink: &mut ResponseBuilder) -> Result<(), DecodeError> {
        let [output, stop_reason, usage] = answer.pick(["output", "stopReason", "usage"]);
        for block in output.member("message").member("content").items() {
            let [text, tool_use, reasoning, cited] =
                block.pick(["text", "toolUse", "reasoningContent", "citationsContent"]);
            sink.text(text.text());
            (cited.member("content").items().into_iter())
                .for_each(|it| sink.text(it.get("text").text()));
            if let Some((id, name, input)) = call(tool_use) {
                sink.whole_call(&id.word(), &name.word(), input, None);
            }
            self.reasoning(reasoning, reasoning.member("reasoningText"), sink);
            self.end_reasoning(sink);
        }
        sink.report(read_usage(usage));
        sink.finish = finish(stop_reason)?;
        Ok(())
    }
}

impl Reader {
    /// `plain` is the part of `reasoning` that has the text and the signature.
    fn reasoning(
        &mut self,
        reasoning: Option<Value<'_>>,
        plain: Option<Value<'_>>,
        sink: &mut ResponseBuilder,
    ) {
        let [text, signature] = plain.members(["text", "signature"]);
        sink.reasoning(text.text());
        sink.kept_bytes += signature.word().len();
        self.signature.push_str(&signature.word());
        if let Some(data) = reasoning.member("redactedContent") {
            sink.seal(ReasoningSignature::Redacted(Some(data).word().into_owned()));
        }
    }

    fn end_reasoning(&mut self, sink: &mut ResponseBuilder) {
        if !self.signature.is_empty() {
            sink.seal(ReasoningSignature::Claude(std::mem::take(
                &mut self.signature,
            )));
        }
    }
}

type Field<'a> = Option<Value<'a>>;

/// Its id, name and input, unless Bedrock runs that tool itself.
fn call(tool_use: Field<'_>) -> Option<(Field<'_>, Field<'_>, Field<'_>)> {
    let [id, name, input, kind] = tool_use?.pick(["toolUseId", "name", "input", "type"]);
    (kind.word() != "server_tool_use").then_some((id, name, input))
}

/// The input count leaves the cached tokens out.
fn read_usage(reported: Field<'_>) -> Option<Usage> {
    let [input, output, read, written, details] = reported?.pick([
        "inputTokens",
        "outputTokens",
        "cacheReadInputTokens",
        "cacheWriteInputTokens",
        "cacheDetails",
    ]);
    let [input, output, cache_read, cache_write] =
        [input, output, read, written].map(|it| it.count().unwrap_or(0));
    let long = details
        .items()
        .into_iter()
        .filter(|it| it.get("ttl").word() == "1h");
    Some(Usage {
        input: input + cache_read + cache_write,
        cache_read,
        cache_write,
        long_cache_write: long.filter_map(|it| it.get("inputTokens").count()).sum(),
        output,
        ..Usage::default()
    })
}
