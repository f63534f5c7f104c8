//! A provider inside the gateway that answers with the last user message, so that keys can be
//! tried without an account. Its answers take the same path as any other's.

use http::header::CONTENT_TYPE;
use http::{HeaderValue, Response, StatusCode};
use serde_json::json;

use super::UpstreamRequest;
use crate::http_client::ResponseBody;
use crate::json::{self, Text};
use crate::protocols::inbound::{OpenAi, Protocol};
use crate::protocols::{Dialect, FinishReason, Format, Usage, transcript};
use crate::types::ApiError;
use crate::types::{ApiKind, Operation};

/// Answers are made whole in memory, so they are kept small.
const MAX_TOKENS: u64 = 1 << 16;
const MAX_PIECES: usize = 256;

struct Echo {
    text: String,
    /// The text was cut at the request's output cap.
    is_cut: bool,
    includes_usage: bool,
    usage: Usage,
}

/// `request` is the body as a provider would get it.
pub fn answer(call: &UpstreamRequest<'_>, request: &[u8]) -> Response<ResponseBody> {
    const JSON: &str = "application/json";
    let (echo, operation, streams) = (
        Echo::of(request),
        call.body.operation(),
        call.body.streams(),
    );
    match Format::of(operation.kind).dialect() {
        _ if *operation == Operation::COUNT_TOKENS => {
            respond(JSON, json!({"input_tokens": echo.usage.input}).to_string())
        }
        Some(dialect) if operation.kind != ApiKind::Completions => {
            let written = echo.write(dialect, call.target.model(), streams);
            respond(if streams { "text/event-stream" } else { JSON }, written)
        }
        _ => {
            let refusal = "`echo` answers chat, messages and responses only. Use another model.";
            let mut response = respond(
                JSON,
                OpenAi
                    .error_body(&ApiError::bad_request(refusal))
                    .to_string(),
            );
            *response.status_mut() = StatusCode::BAD_REQUEST;
            let never = HeaderValue::from_static("false");
            response.headers_mut().insert("x-should-retry", never);
            response
        }
    }
}

impl Echo {
    fn of(request: &[u8]) -> Self {
        let (mut text, mut prompt_bytes) = (String::new(), 0);
        transcript::each_turn(request, |turn| {
            let said = turn.text();
            prompt_bytes += said.len();
            if turn.role == "user" && !said.is_empty() {
                text = said.into_owned();
            }
        });
        let (mut cap, mut includes_usage) = (MAX_TOKENS, false);
        let _ = json::each_member(request, |name, value| match name {
            "max_tokens" | "max_completion_tokens" | "max_output_tokens" => {
                cap = value.as_number().map_or(cap, |n| cap.min(n as u64));
            }
            "stream_options" => {
                includes_usage |=
                    value.get("include_usage").and_then(|v| v.as_bool()) == Some(true);
            }
            _ => {}
        });
        let is_cut = Usage::estimate_tokens(text.len()) > cap;
        text.truncate(text.floor_char_boundary(cap as usize * Usage::BYTES_PER_TOKEN));
        Self {
            usage: Usage {
                input: Usage::estimate_tokens(prompt_bytes),
                output: Usage::estimate_tokens(text.len()),
                ..Usage::default()
            },
            text,
            is_cut,
            includes_usage,
        }
    }

    /// A stream sends a word at a time, or more where the text is long.
    fn write(&self, dialect: Dialect, model: &str, streams: bool) -> String {
        let mut sink = dialect.sink(model, streams, !self.includes_usage);
        sink.report(Some(Usage {
            output: 0,
            ..self.usage
        }));
        let words: Vec<_> = self.text.split_inclusive(' ').collect();
        for piece in words.chunks(words.len().div_ceil(MAX_PIECES).max(1)) {
            sink.text(Text::of(piece.concat()));
        }
        sink.report(Some(self.usage));
        sink.finish = self.is_cut.then_some(FinishReason::Length);
        let ended = sink.end();
        debug_assert!(ended.is_ok(), "only a tool call can be malformed");
        sink.out
    }
}

fn respond(content_type: &'static str, body: String) -> Response<ResponseBody> {
    let mut response = Response::new(ResponseBody::ready(body.into()));
    let content_type = HeaderValue::from_static(content_type);
    response.headers_mut().insert(CONTENT_TYPE, content_type);
    response
}
