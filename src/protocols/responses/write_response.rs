//! Writes an answer for a client of the Responses API. Each piece is an item of its own.

use crate::json::{Json, Text, object};
use crate::protocols::inbound::{OpenAi, Protocol};
use crate::protocols::neutral::{
    self, DecodeError, Event, FinishReason, Kind, Piece, ReasoningSignature, Response,
};
use crate::protocols::{Usage, sse};
use crate::types::ApiError;

#[derive(Default)]
pub struct Writer {
    sequence_number: u64,
    /// Whether the open piece's text has been announced. Reasoning may have none.
    has_part: bool,
}

/// What a kind of piece is called in events.
struct Names {
    /// As in `response.NAME.added`.
    part: Option<(&'static str, &'static str)>,
    /// As in `response.NAME.delta`.
    text: &'static str,
    /// The member that has the whole text.
    member: &'static str,
}

impl Names {
    fn of(kind: &Kind) -> Self {
        let content = Some(("content_part", "content_index"));
        let (part, text, member) = match kind {
            Kind::Text => (content, "output_text", "text"),
            Kind::Refusal => (content, "refusal", "refusal"),
            Kind::Reasoning => (
                Some(("reasoning_summary_part", "summary_index")),
                "reasoning_summary_text",
                "text",
            ),
            Kind::Call(call) if call.tool.is_custom => (None, "custom_tool_call_input", "input"),
            Kind::Call(_) => (None, "function_call_arguments", "arguments"),
        };
        Self { part, text, member }
    }
}

impl neutral::Writer for Writer {
    fn event(&mut self, event: Event<'_>, answer: &Response, out: &mut String) {
        let index = answer.pieces.len().saturating_sub(1);
        match event {
            Event::Start => {
                for name in ["response.created", "response.in_progress"] {
                    self.send(out, name, object! {"response": response(answer, "in_progress", Json::NULL, Json::NULL)});
                }
            }
            Event::Open => {
                let item = item(answer, index, "in_progress");
                self.send(
                    out,
                    "response.output_item.added",
                    object! {"output_index": index, "item": item},
                );
            }
            // A custom tool's input is inside the arguments, and can be had only when they are whole.
            Event::Delta(_) if is_custom_call(&answer.pieces[index]) => {}
            Event::Delta(text) => self.delta(answer, text, out),
            Event::Close => self.close(answer, out),
            Event::End(finish) => {
                let name = if incompletion(finish).is_some() {
                    "response.incomplete"
                } else {
                    "response.completed"
                };
                self.send(out, name, object! {"response": ended(answer, finish)});
            }
            Event::Fail(error) => self.fail(answer, error, out),
        }
    }

    fn whole<'a>(
        &self,
        answer: &'a Response,
        finish: FinishReason,
    ) -> Result<Json<'a>, DecodeError> {
        Ok(ended(answer, finish))
    }
}

impl Writer {
    fn delta(&mut self, answer: &Response, text: &Text<'_>, out: &mut String) {
        let kind = &answer.pieces[answer.pieces.len() - 1].kind;
        let names = Names::of(kind);
        if let (false, Some((name, _))) = (std::mem::replace(&mut self.has_part, true), names.part)
        {
            self.send_of_piece(
                answer,
                out,
                [name, "added"],
                object! {"part": part(kind, Text::default())},
            );
        }
        let logprobs = (*kind == Kind::Text).then_some(Json::NO_ITEMS);
        self.send_of_piece(
            answer,
            out,
            [names.text, "delta"],
            object! {"delta": text, "logprobs": logprobs},
        );
    }

    fn close(&mut self, answer: &Response, out: &mut String) {
        let index = answer.pieces.len() - 1;
        let piece = &answer.pieces[index];
        let (names, text) = (Names::of(&piece.kind), text_of(piece));
        if is_custom_call(piece) {
            self.delta(answer, &text, out);
        }
        if std::mem::take(&mut self.has_part) {
            let more = match &piece.kind {
                Kind::Text => object! {"logprobs": Json::NO_ITEMS},
                Kind::Call(call) => object! {"name": &call.tool.name},
                _ => object! {},
            };
            self.send_of_piece(
                answer,
                out,
                [names.text, "done"],
                more.with(names.member, &text),
            );
            if let Some((name, _)) = names.part {
                self.send_of_piece(
                    answer,
                    out,
                    [name, "done"],
                    object! {"part": part(&piece.kind, text)},
                );
            }
        }
        let item = item(answer, index, "completed");
        self.send(
            out,
            "response.output_item.done",
            object! {"output_index": index, "item": item},
        );
    }

    /// OpenAI's SDKs raise on the first of these events, and Codex reads only the second.
    fn fail(&mut self, answer: &Response, error: &ApiError, out: &mut String) {
        let wrapped = OpenAi.error_body(error)["error"].take();
        let raw = |value: &serde_json::Value| Json::Raw(value.to_string().into());
        let fields = object! {"code": raw(&wrapped["code"]), "message": raw(&wrapped["message"]), "param": Json::NULL};
        self.send(out, "error", fields.with("error", raw(&wrapped)));
        let code = match error.status().as_u16() {
            429 => "rate_limit_exceeded",
            400..500 => "invalid_prompt",
            _ => "server_error",
        };
        let error = object! {"code": code, "message": raw(&wrapped["message"])};
        self.send(
            out,
            "response.failed",
            object! {"response": response(answer, "failed", error, Json::NULL)},
        );
    }

    fn send_of_piece(
        &mut self,
        answer: &Response,
        out: &mut String,
        [name, step]: [&str; 2],
        data: Json<'_>,
    ) {
        let index = answer.pieces.len() - 1;
        let mut place = object! {"item_id": item_id(answer, index), "output_index": index};
        if let Some((_, part_index)) = Names::of(&answer.pieces[index].kind).part {
            place = place.with(part_index, 0_u64);
        }
        self.send(out, &["response", name, step].join("."), place.and(data));
    }

    fn send(&mut self, out: &mut String, name: &str, data: Json<'_>) {
        sse::write(
            out,
            Some(name),
            &object! {"type": name, "sequence_number": self.sequence_number}.and(data),
        );
        self.sequence_number += 1;
    }
}

fn ended(answer: &Response, finish: FinishReason) -> Json<'_> {
    match incompletion(finish) {
        Some(reason) => response(answer, "incomplete", Json::NULL, object! {"reason": reason}),
        None => response(answer, "completed", Json::NULL, Json::NULL),
    }
}

fn incompletion(finish: FinishReason) -> Option<&'static str> {
    match finish {
        FinishReason::Length => Some("max_output_tokens"),
        FinishReason::Filtered => Some("content_filter"),
        FinishReason::Stop | FinishReason::StopSequence | FinishReason::ToolCalls => None,
    }
}

/// The request's settings are not repeated, since an open stream keeps none of its request.
fn response<'a>(
    answer: &'a Response,
    status: &'static str,
    error: Json<'a>,
    incompletion: Json<'a>,
) -> Json<'a> {
    let (has_ended, count) = (
        matches!(status, "completed" | "incomplete"),
        answer.pieces.len(),
    );
    let item = |index| {
        item(
            answer,
            index,
            if index + 1 == count {
                status
            } else {
                "completed"
            },
        )
    };
    object! {
        "id": format!("resp_{}", answer.id),
        "object": "response",
        "created_at": answer.created,
        "model": &answer.model,
        "status": status,
        "output": Json::from_iter((0..count).filter(|_| has_ended).map(item)),
        "error": error,
        "incomplete_details": incompletion,
        "instructions": Json::NULL,
        "metadata": object! {},
        "parallel_tool_calls": true,
        "temperature": Json::NULL,
        "top_p": Json::NULL,
        "tool_choice": "auto",
        "tools": Json::NO_ITEMS,
        "usage": answer.usage.filter(|_| has_ended).map(usage),
    }
}

fn item<'a>(answer: &'a Response, index: usize, status: &'static str) -> Json<'a> {
    let piece = &answer.pieces[index];
    let parts =
        Json::from_iter((!piece.text.is_empty()).then(|| part(&piece.kind, piece.text.borrowed())));
    let item = object! {"id": item_id(answer, index)};
    item.and(match &piece.kind {
        Kind::Text | Kind::Refusal => object! {"type": "message", "role": "assistant", "status": status, "content": parts},
        Kind::Reasoning => object! {"type": "reasoning", "summary": parts, "encrypted_content": encrypted_content(piece, status)},
        Kind::Call(call) => object! {
            "type": if call.tool.is_custom { "custom_tool_call" } else { "function_call" },
            "status": status,
            "call_id": &call.id,
            "name": &call.tool.name,
            "namespace": call.tool.namespace.as_ref(),
        }
        .with(Names::of(&piece.kind).member, text_of(piece)),
    })
}

/// It is always there in the end, since that is how the gateway knows its own items again.
fn encrypted_content(piece: &Piece, status: &str) -> Option<String> {
    let seal = match &piece.seal {
        _ if status == "in_progress" => return None,
        Some(ReasoningSignature::Claude(signature)) => {
            &ReasoningSignature::Claude(format!("{signature}:{}", piece.text.plain()))
        }
        seal => seal.as_ref().unwrap_or(&ReasoningSignature::Blank),
    };
    Some(seal.to_token())
}

fn item_id(answer: &Response, index: usize) -> String {
    let prefix = match &answer.pieces[index].kind {
        Kind::Text | Kind::Refusal => "msg",
        Kind::Reasoning => "rs",
        Kind::Call(call) if call.tool.is_custom => "ctc",
        Kind::Call(_) => "fc",
    };
    format!("{prefix}_{}{index}", answer.id)
}

fn part<'a>(kind: &Kind, text: Text<'a>) -> Json<'a> {
    match kind {
        Kind::Refusal => object! {"type": "refusal", "refusal": text},
        Kind::Reasoning => object! {"type": "summary_text", "text": text},
        _ => {
            object! {"type": "output_text", "text": text, "annotations": Json::NO_ITEMS, "logprobs": Json::NO_ITEMS}
        }
    }
}

fn text_of(piece: &Piece) -> Text<'_> {
    if is_custom_call(piece) {
        piece.free_text()
    } else {
        piece.text.borrowed()
    }
}

fn is_custom_call(piece: &Piece) -> bool {
    matches!(&piece.kind, Kind::Call(call) if call.tool.is_custom)
}

fn usage(usage: Usage) -> Json<'static> {
    object! {
        "input_tokens": usage.input,
        "input_tokens_details": object! {"cached_tokens": usage.cache_read, "cache_write_tokens": usage.cache_write},
        "output_tokens": usage.output,
        "output_tokens_details": object! {"reasoning_tokens": usage.reasoning},
        "total_tokens": usage.input + usage.output,
    }
}
