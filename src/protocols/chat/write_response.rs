//! Writes an answer for a chat client.

use super::write_request::extra_content;
use crate::json::{Json, Text, object};
use crate::protocols::neutral::{
    self, DecodeError, Event, FinishReason, Kind, Piece, ReasoningSignature, Response, ToolCall,
};
use crate::protocols::{Format, Usage, sse};

pub struct Writer {
    pub omits_usage: bool,
}

impl neutral::Writer for Writer {
    fn event(&mut self, event: Event<'_>, answer: &Response, out: &mut String) {
        let chunk = |choices| head(answer, "chat.completion.chunk").with("choices", choices);
        let mut send = |delta: Json<'_>, finish: Option<FinishReason>| {
            let finish = Json::from(finish.map(finish_reason)).or_null();
            let choice = object! {"index": 0_u64, "delta": delta, "finish_reason": finish};
            sse::write(
                out,
                None,
                &head(answer, "chat.completion.chunk").with("choices", vec![choice]),
            );
        };
        let (pieces, last) = (&answer.pieces, answer.pieces.len().saturating_sub(1));
        match (event, pieces.last().map(|piece| &piece.kind)) {
            (Event::Start, _) => send(object! {"role": "assistant", "content": ""}, None),
            (Event::Open, Some(Kind::Call(it))) => {
                let call =
                    object! {"index": it.number}.and(call(it, Text::default(), &pieces[..last]));
                send(object! {"tool_calls": vec![call]}, None);
            }
            (Event::Delta(text), Some(kind)) => send(delta(kind, text), None),
            (Event::Close, Some(Kind::Reasoning)) => {
                // OpenAI's SDKs join the entries of a list by their `index`.
                let index = || pieces[..last].iter().filter_map(thinking_block).count();
                if let Some(block) = thinking_block(&pieces[last]) {
                    send(
                        object! {"thinking_blocks": vec![block.with("index", index())]},
                        None,
                    );
                }
            }
            (Event::End(finish), _) => {
                send(
                    object! {"extra_content": loose_signature(pieces)},
                    Some(finish),
                );
                if let Some(it) = answer.usage.filter(|_| !self.omits_usage) {
                    sse::write(out, None, &chunk(Json::NO_ITEMS).with("usage", usage(it)));
                }
                out.push_str("data: [DONE]\n\n");
            }
            (Event::Fail(error), _) => out.push_str(&Format::Chat.error_event(error)),
            (Event::Open | Event::Delta(_) | Event::Close, _) => {}
        }
    }

    fn whole<'a>(
        &self,
        answer: &'a Response,
        finish: FinishReason,
    ) -> Result<Json<'a>, DecodeError> {
        let pieces = &answer.pieces;
        let all = |kind: Kind| {
            let texts = pieces
                .iter()
                .filter(|it| it.kind == kind)
                .map(|it| it.text.borrowed());
            Json::from(Text::join(texts, "")).unless_empty()
        };
        let calls = pieces
            .iter()
            .enumerate()
            .map(|(index, piece)| match &piece.kind {
                Kind::Call(it) => call(it, piece.text.borrowed(), &pieces[..index]),
                _ => Json::Absent,
            });
        let message = object! {
            "role": "assistant",
            "content": all(Kind::Text).or_null(),
            "refusal": all(Kind::Refusal).or_null(),
            "reasoning_content": all(Kind::Reasoning),
            "thinking_blocks": Json::from_iter(pieces.iter().map(thinking_block)).unless_empty(),
            "tool_calls": Json::from_iter(calls).unless_empty(),
            "extra_content": loose_signature(pieces),
        };
        let choice = object! {"index": 0_u64, "message": message, "logprobs": Json::NULL, "finish_reason": finish_reason(finish)};
        Ok(head(answer, "chat.completion")
            .and(object! {"choices": vec![choice], "usage": answer.usage.map(usage)}))
    }
}

fn head<'a>(answer: &'a Response, object: &'static str) -> Json<'a> {
    let id = ["chatcmpl-", &answer.id].concat();
    object! {"id": id, "object": object, "created": answer.created, "model": &answer.model}
}

fn delta<'a>(kind: &Kind, text: &'a Text<'_>) -> Json<'a> {
    match kind {
        Kind::Text => object! {"content": text},
        Kind::Refusal => object! {"refusal": text},
        Kind::Reasoning => object! {"reasoning_content": text},
        Kind::Call(call) => {
            let call = object! {"index": call.number, "function": object! {"arguments": text}};
            object! {"tool_calls": vec![call]}
        }
    }
}

fn call<'a>(call: &'a ToolCall, arguments: Text<'a>, before: &'a [Piece]) -> Json<'a> {
    object! {
        "id": &call.id,
        "type": "function",
        "function": object! {"name": &call.tool.name, "arguments": arguments},
        "extra_content": before.last().and_then(signature),
    }
}

fn signature(piece: &Piece) -> Option<Json<'_>> {
    match &piece.seal {
        Some(ReasoningSignature::Gemini(signature)) => Some(extra_content(signature)),
        _ => None,
    }
}

/// Gemini's last signature that is on no call.
fn loose_signature(pieces: &[Piece]) -> Option<Json<'_>> {
    let is_call = |index| {
        matches!(
            pieces.get(index),
            Some(&Piece {
                kind: Kind::Call(_),
                ..
            })
        )
    };
    (0..pieces.len())
        .rev()
        .filter(|index| !is_call(index + 1))
        .find_map(|index| signature(&pieces[index]))
}

fn thinking_block(piece: &Piece) -> Option<Json<'_>> {
    match piece.seal.as_ref()? {
        ReasoningSignature::Gemini(_) => None,
        ReasoningSignature::Redacted(data) => {
            Some(object! {"type": "redacted_thinking", "data": data})
        }
        seal => Some(
            object! {"type": "thinking", "thinking": &piece.text, "signature": seal.to_signature()},
        ),
    }
}

fn finish_reason(finish: FinishReason) -> &'static str {
    match finish {
        FinishReason::Stop | FinishReason::StopSequence => "stop",
        FinishReason::Length => "length",
        FinishReason::ToolCalls => "tool_calls",
        FinishReason::Filtered => "content_filter",
    }
}

fn usage(usage: Usage) -> Json<'static> {
    object! {
        "prompt_tokens": usage.input,
        "completion_tokens": usage.output,
        "total_tokens": usage.input + usage.output,
        "prompt_tokens_details": object! {"cached_tokens": usage.cache_read, "cache_write_tokens": usage.cache_write},
        "completion_tokens_details": object! {"reasoning_tokens": usage.reasoning},
    }
}
