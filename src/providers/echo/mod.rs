//! A provider inside the gateway that answers with the last user message, so that keys can be
//! tried without an account. Its answers take the same path as any other's.

mod chat;
mod messages;
mod responses;

use http::header::CONTENT_TYPE;
use http::{HeaderValue, Response, StatusCode};
use serde_json::{Value, json};

use super::Call;
use crate::dialects::{Envelope, Usage, transcript, write_event};
use crate::endpoint::{Endpoint, Operation};
use crate::error::ApiError;
use crate::json;
use crate::upstream::Incoming;

/// Answers are made whole in memory, so they are kept small.
const MAX_TOKENS: u64 = 1 << 16;
const MAX_PIECES: usize = 256;

struct Echo<'a> {
    id: String,
    created: i64,
    model: &'a str,
    text: String,
    /// The text was cut at the request's output cap.
    is_cut: bool,
    includes_usage: bool,
    usage: Usage,
}

/// An event's name, if its dialect names them, and its data.
type Event = (Option<&'static str>, Value);

/// `request` is the body as a provider would get it.
pub fn answer(call: &Call<'_>, request: &[u8]) -> Response<Incoming> {
    let echo = Echo::of(call.target.model(), request);
    let operation = call.payload.operation();
    match (operation.endpoint, call.payload.streams()) {
        _ if *operation == Operation::COUNT_TOKENS => {
            whole(&json!({"input_tokens": echo.usage.input}))
        }
        (Endpoint::Chat, false) => whole(&chat::whole(&echo)),
        (Endpoint::Chat, true) => stream(chat::events(&echo), "data: [DONE]\n\n"),
        (Endpoint::Messages, false) => whole(&messages::whole(&echo)),
        (Endpoint::Messages, true) => stream(messages::events(&echo), ""),
        (Endpoint::Responses, false) => whole(&responses::whole(&echo)),
        (Endpoint::Responses, true) => stream(responses::events(&echo), ""),
        _ => {
            let refusal = "`echo` answers chat, messages and responses only. Use another model.";
            let mut response = whole(&Envelope::OpenAi.wrap(&ApiError::bad_request(refusal)));
            *response.status_mut() = StatusCode::BAD_REQUEST;
            response
        }
    }
}

impl<'a> Echo<'a> {
    fn of(model: &'a str, request: &[u8]) -> Self {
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
            id: hex::encode(rand::random::<[u8; 12]>()),
            created: jiff::Timestamp::now().as_second(),
            model,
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

    /// The text as a stream sends it: a word at a time, or more where it is long.
    fn pieces(&self) -> Vec<String> {
        let words: Vec<_> = self.text.split_inclusive(' ').collect();
        let per_piece = words.len().div_ceil(MAX_PIECES).max(1);
        words.chunks(per_piece).map(<[&str]>::concat).collect()
    }
}

/// An event that carries its name as its `type` too.
fn typed(name: &'static str, mut data: Value) -> Event {
    data["type"] = name.into();
    (Some(name), data)
}

fn whole(answer: &Value) -> Response<Incoming> {
    respond("application/json", answer.to_string())
}

fn stream(events: Vec<Event>, ending: &str) -> Response<Incoming> {
    let mut body = String::new();
    for (name, data) in events {
        write_event(&mut body, name, &data);
    }
    respond("text/event-stream", body + ending)
}

fn respond(content_type: &'static str, body: String) -> Response<Incoming> {
    let mut response = Response::new(Incoming::ready(body.into()));
    let content_type = HeaderValue::from_static(content_type);
    response.headers_mut().insert(CONTENT_TYPE, content_type);
    response
}
