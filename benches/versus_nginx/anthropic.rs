//! An exchange in Anthropic's dialect, and the translation of it that the client must receive.

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use crate::exchange::{Events, Exchange, MODEL, MockResponse, REPLY, Usage};

pub const MESSAGES_PATH: &str = "/v1/messages";
/// In an expected response, matches any one byte of a generated id or timestamp.
pub const WILDCARD: char = '\0';

/// The provider's response.
pub fn response(exchange: &Exchange) -> MockResponse {
    let Usage { prompt, completion } = exchange.usage;
    let message = |content: Value, stop_reason: Value, output_tokens| {
        json!({
            "id": "msg_01XFDUDYJgAACzvnptvVoYEL", "type": "message", "role": "assistant",
            "model": "claude-haiku-4-5-20251001", "content": content,
            "stop_reason": stop_reason, "stop_sequence": null,
            "usage": {
                "input_tokens": prompt, "output_tokens": output_tokens, "service_tier": "standard",
                "cache_creation_input_tokens": 0, "cache_read_input_tokens": 0,
            },
        })
    };
    if let MockResponse::Json(_) = exchange.response {
        let content = json!([{"type": "text", "text": REPLY}]);
        return MockResponse::Json(message(content, "end_turn".into(), completion).to_string());
    }
    let text = |word| json!({"index": 0, "delta": {"type": "text_delta", "text": word}});
    let block = json!({"index": 0, "content_block": {"type": "text", "text": ""}});
    let end = json!({"delta": {"stop_reason": "end_turn"}, "usage": {"output_tokens": completion}});
    MockResponse::Burst(Events {
        opening: event(
            "message_start",
            json!({"message": message(json!([]), Value::Null, 1)}),
        ) + &event("content_block_start", block),
        content: words(exchange)
            .map(|word| event("content_block_delta", text(word)))
            .collect(),
        ending: [
            event("content_block_stop", json!({"index": 0})),
            event("message_delta", end),
            event("message_stop", json!({})),
        ],
    })
}

/// [`response`] as the gateway must translate it for the client.
pub fn translated(exchange: &Exchange) -> String {
    let Usage { prompt, completion } = exchange.usage;
    let [id, time] = [24, 10].map(|length| WILDCARD.to_string().repeat(length));
    let head = |kind| {
        format!(r#""id":"chatcmpl-{id}","object":"{kind}","created":{time},"model":"{MODEL}""#)
    };
    let usage = format!(
        concat!(
            r#""usage":{{"prompt_tokens":{},"completion_tokens":{},"total_tokens":{},"#,
            r#""prompt_tokens_details":{{"cached_tokens":0,"cache_write_tokens":0}},"#,
            r#""completion_tokens_details":{{"reasoning_tokens":0}}}}"#,
        ),
        prompt,
        completion,
        prompt + completion,
    );
    if let MockResponse::Json(_) = exchange.response {
        let message = format!(
            r#"{{"role":"assistant","content":{},"refusal":null}}"#,
            json!(REPLY)
        );
        let choice =
            format!(r#"{{"index":0,"message":{message},"logprobs":null,"finish_reason":"stop"}}"#);
        return format!(
            r#"{{{},"choices":[{choice}],{usage}}}"#,
            head("chat.completion")
        );
    }
    let chunk = |rest: String| format!("data: {{{},{rest}}}\n\n", head("chat.completion.chunk"));
    let delta = |delta: &str, finish| {
        chunk(format!(
            r#""choices":[{{"index":0,"delta":{delta},"finish_reason":{finish}}}]"#
        ))
    };
    let mut text = delta(r#"{"role":"assistant","content":""}"#, "null");
    text.extend(words(exchange).map(|word| delta(&json!({"content": word}).to_string(), "null")));
    text + &delta("{}", r#""stop""#)
        + &chunk(format!(r#""choices":[],{usage}"#))
        + "data: [DONE]\n\n"
}

/// Checks that the translated request has the text of every original message.
pub fn check_request(translated: &[u8], original: &str) -> Result<()> {
    let (request, original): (Value, Value) = (
        serde_json::from_slice(translated)?,
        serde_json::from_str(original)?,
    );
    ensure!(
        request["max_tokens"].is_u64(),
        "the request has no `max_tokens`"
    );
    let request = request.to_string();
    let messages = original["messages"]
        .as_array()
        .filter(|messages| !messages.is_empty())
        .context("the request has no messages")?;
    let is_complete = messages
        .iter()
        .all(|it| request.contains(&it["content"].to_string()));
    ensure!(is_complete, "a message's text is missing");
    Ok(())
}

fn words(exchange: &Exchange) -> impl Iterator<Item = &'static str> {
    REPLY
        .split_inclusive(' ')
        .cycle()
        .take(exchange.usage.completion as usize)
}

fn event(name: &str, mut data: Value) -> String {
    data["type"] = name.into();
    format!("event: {name}\ndata: {data}\n\n")
}
