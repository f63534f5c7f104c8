//! Writes an answer for a client of Anthropic's messages.

use crate::json::{Json, Text, object};
use crate::protocols::neutral::{
    self, DecodeError, Event, FinishReason, Kind, Piece, ReasoningSignature, Response,
};
use crate::protocols::{Format, Usage, sse};

pub struct Writer;

impl neutral::Writer for Writer {
    fn event(&mut self, event: Event<'_>, answer: &Response, out: &mut String) {
        let mut send = |name: &'static str, data: Json<'_>| {
            sse::write(out, Some(name), &object! {"type": name}.and(data))
        };
        let index = answer.pieces.len().saturating_sub(1);
        match (event, answer.pieces.last()) {
            (Event::Start, _) => send(
                "message_start",
                object! {"message": message(answer, Json::NO_ITEMS, None)},
            ),
            (Event::Open, Some(piece)) => {
                let block = block(piece, object! {}, String::new());
                send(
                    "content_block_start",
                    object! {"index": index, "content_block": block},
                );
            }
            (Event::Delta(text), Some(piece)) => {
                send(
                    "content_block_delta",
                    object! {"index": index, "delta": delta(&piece.kind, text)},
                );
            }
            (Event::Close, Some(piece)) => {
                if piece.kind == Kind::Reasoning
                    && !matches!(piece.seal, Some(ReasoningSignature::Redacted(_)))
                {
                    let delta = object! {"type": "signature_delta", "signature": signature(piece)};
                    send(
                        "content_block_delta",
                        object! {"index": index, "delta": delta},
                    );
                }
                send("content_block_stop", object! {"index": index});
            }
            (Event::End(finish), _) => {
                let delta = object! {"stop_reason": stop_reason(answer, finish), "stop_sequence": Json::NULL};
                send(
                    "message_delta",
                    object! {"delta": delta, "usage": usage(answer.usage)},
                );
                send("message_stop", object! {});
            }
            (Event::Fail(error), _) => out.push_str(&Format::Messages.error_event(error)),
            (_, None) => {}
        }
    }

    fn whole<'a>(
        &self,
        answer: &'a Response,
        finish: FinishReason,
    ) -> Result<Json<'a>, DecodeError> {
        let whole_block = |piece: &'a Piece| {
            let input = match (&piece.kind, finish) {
                (Kind::Call(_), FinishReason::Length) => piece.arguments().unwrap_or(object! {}),
                (Kind::Call(_), _) => (piece.arguments()).ok_or(DecodeError::Malformed(
                    "called a tool with arguments that are no JSON object",
                ))?,
                _ => Json::Absent,
            };
            Ok(block(piece, input, signature(piece)))
        };
        let content = answer
            .pieces
            .iter()
            .map(whole_block)
            .collect::<Result<_, _>>()?;
        Ok(message(answer, content, Some(finish)))
    }
}

fn message<'a>(answer: &'a Response, content: Json<'a>, finish: Option<FinishReason>) -> Json<'a> {
    object! {
        "id": format!("msg_{}", answer.id),
        "type": "message",
        "role": "assistant",
        "model": &answer.model,
        "content": content,
        "stop_reason": Json::from(finish.map(|it| stop_reason(answer, it))).or_null(),
        "stop_sequence": Json::NULL,
        "usage": usage(answer.usage),
    }
}

fn block<'a>(piece: &'a Piece, input: Json<'a>, signature: String) -> Json<'a> {
    match (&piece.kind, &piece.seal) {
        (Kind::Text | Kind::Refusal, _) => object! {"type": "text", "text": &piece.text},
        (Kind::Reasoning, Some(ReasoningSignature::Redacted(data))) => {
            object! {"type": "redacted_thinking", "data": data}
        }
        (Kind::Reasoning, _) => {
            object! {"type": "thinking", "thinking": &piece.text, "signature": signature}
        }
        (Kind::Call(call), _) => {
            object! {"type": "tool_use", "id": &call.id, "name": &call.tool.name, "input": input}
        }
    }
}

fn delta<'a>(kind: &Kind, text: &'a Text<'_>) -> Json<'a> {
    match kind {
        Kind::Text | Kind::Refusal => object! {"type": "text_delta", "text": text},
        Kind::Reasoning => object! {"type": "thinking_delta", "thinking": text},
        Kind::Call(_) => object! {"type": "input_json_delta", "partial_json": text},
    }
}

fn signature(piece: &Piece) -> String {
    piece
        .seal
        .as_ref()
        .unwrap_or(&ReasoningSignature::Blank)
        .to_signature()
}

fn stop_reason(answer: &Response, finish: FinishReason) -> &'static str {
    match finish {
        FinishReason::Stop if answer.has_refusal() => "refusal",
        FinishReason::Stop => "end_turn",
        FinishReason::StopSequence => "stop_sequence",
        FinishReason::Length => "max_tokens",
        FinishReason::ToolCalls => "tool_use",
        FinishReason::Filtered => "refusal",
    }
}

/// The SDKs need one, so it is all zeros until the provider has given any.
fn usage(usage: Option<Usage>) -> Json<'static> {
    let usage = usage.unwrap_or_default();
    object! {
        "input_tokens": usage.uncached(),
        "cache_creation_input_tokens": usage.cache_write,
        "cache_read_input_tokens": usage.cache_read,
        "output_tokens": usage.output,
        "output_tokens_details": (usage.reasoning > 0).then(|| object! {"thinking_tokens": usage.reasoning}),
    }
}
