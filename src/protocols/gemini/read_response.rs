//! Reads what `generateContent` gives. A stream is a row of the same, and has no last event.

use crate::json::{Member, Value};
use crate::protocols::Usage;
use crate::protocols::neutral::{
    self, DecodeError, FinishReason, ReasoningSignature, ResponseBuilder,
};

pub struct Reader;

impl neutral::Reader for Reader {
    fn event(
        &mut self,
        _: &str,
        chunk: Value<'_>,
        sink: &mut ResponseBuilder,
    ) -> Result<(), DecodeError> {
        let [candidates, usage, feedback, error] =
            chunk.pick(["candidates", "usageMetadata", "promptFeedback", "error"]);
        if error.is_some() {
            return Err(DecodeError::reported(chunk));
        }
        let [content, reason] = candidates
            .items()
            .into_iter()
            .next()
            .members(["content", "finishReason"]);
        sink.start();
        for part in content.member("parts").items() {
            read_part(part, sink);
        }
        sink.report(read_usage(usage));
        let was_blocked = feedback
            .member("blockReason")
            .map(|_| FinishReason::Filtered);
        sink.finish = finish(&reason.word())?.or(was_blocked).or(sink.finish);
        Ok(())
    }

    /// Without `alt=sse`, as some proxies ask for it, a stream is one array.
    fn whole(&mut self, answer: Value<'_>, sink: &mut ResponseBuilder) -> Result<(), DecodeError> {
        let mut chunks = answer
            .elements()
            .into_iter()
            .chain(Some(answer).filter(|it| it.is_object()));
        chunks.try_for_each(|chunk| self.event("", chunk, sink))
    }
}

fn read_part(part: Value<'_>, sink: &mut ResponseBuilder) {
    let [text, is_thought, call, signature] =
        part.pick(["text", "thought", "functionCall", "thoughtSignature"]);
    let seal = signature.map(|_| ReasoningSignature::Gemini(signature.word().into_owned()));
    if call.is_some() {
        let [id, name, arguments] = call.members(["id", "name", "args"]);
        return sink.whole_call(&id.word(), &name.word(), arguments, seal);
    }
    match is_thought.flag() {
        Some(true) => sink.reasoning(text.text()),
        _ => sink.text(text.text()),
    }
    if let Some(seal) = seal {
        sink.seal(seal);
    }
}

fn finish(reason: &str) -> Result<Option<FinishReason>, DecodeError> {
    Ok(Some(match reason {
        "" | "FINISH_REASON_UNSPECIFIED" => return Ok(None),
        "STOP" | "OTHER" => FinishReason::Stop,
        "MAX_TOKENS" | "CONTINUATION" => FinishReason::Length,
        "MALFORMED_FUNCTION_CALL"
        | "MALFORMED_RESPONSE"
        | "UNEXPECTED_TOOL_CALL"
        | "TOO_MANY_TOOL_CALLS"
        | "MISSING_THOUGHT_SIGNATURE" => {
            return Err(DecodeError::Malformed(
                "could not make sense of its model's output",
            ));
        }
        // Safety, recitation, block lists, and the others that Google keeps adding.
        _ => FinishReason::Filtered,
    }))
}

/// Vertex's early chunks have the object, with no counts in it.
pub fn read_usage(reported: Option<Value<'_>>) -> Option<Usage> {
    let [
        prompt,
        tools,
        cached,
        answer,
        thoughts,
        prompt_details,
        answer_details,
    ] = reported.members([
        "promptTokenCount",
        "toolUsePromptTokenCount",
        "cachedContentTokenCount",
        "candidatesTokenCount",
        "thoughtsTokenCount",
        "promptTokensDetails",
        "candidatesTokensDetails",
    ]);
    let count = |it: Option<Value<'_>>| it.count().unwrap_or(0);
    let of = |details: Option<Value<'_>>, modalities: &[&str]| {
        let entries = details
            .items()
            .into_iter()
            .map(|it| it.pick(["modality", "tokenCount"]));
        entries
            .filter(|[modality, _]| modalities.contains(&&*modality.word()))
            .map(|[_, it]| count(it))
            .sum()
    };
    prompt.or(answer).map(|_| Usage {
        input: count(prompt) + count(tools),
        cache_read: count(cached),
        // An image that is put in costs as text does.
        media_input: of(prompt_details, &["AUDIO"]),
        output: count(answer) + count(thoughts),
        reasoning: count(thoughts),
        media_output: of(answer_details, &["AUDIO", "IMAGE"]),
        ..Usage::default()
    })
}
