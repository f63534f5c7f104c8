//! An echo as a chat completion.

use serde_json::{Value, json};

use super::{Echo, Event};

pub fn whole(echo: &Echo<'_>) -> Value {
    let choice = json!({
        "index": 0,
        "message": {"role": "assistant", "content": echo.text, "refusal": null},
        "logprobs": null,
        "finish_reason": finish_reason(echo),
    });
    with_usage(echo, completion(echo, "chat.completion", json!([choice])))
}

pub fn events(echo: &Echo<'_>) -> Vec<Event> {
    let chunk = |choices| completion(echo, "chat.completion.chunk", choices);
    let delta = |delta: Value, finish_reason: Option<&str>| {
        chunk(json!([{"index": 0, "delta": delta, "finish_reason": finish_reason}]))
    };
    let mut chunks = vec![delta(json!({"role": "assistant", "content": ""}), None)];
    chunks.extend((echo.pieces().iter()).map(|piece| delta(json!({"content": piece}), None)));
    chunks.push(delta(json!({}), Some(finish_reason(echo))));
    if echo.includes_usage {
        chunks.push(with_usage(echo, chunk(json!([]))));
    }
    chunks.into_iter().map(|chunk| (None, chunk)).collect()
}

fn completion(echo: &Echo<'_>, object: &str, choices: Value) -> Value {
    json!({
        "id": format!("chatcmpl-{}", echo.id),
        "object": object,
        "created": echo.created,
        "model": echo.model,
        "choices": choices,
    })
}

fn with_usage(echo: &Echo<'_>, mut completion: Value) -> Value {
    completion["usage"] = json!({
        "prompt_tokens": echo.usage.input,
        "completion_tokens": echo.usage.output,
        "total_tokens": echo.usage.input + echo.usage.output,
    });
    completion
}

fn finish_reason(echo: &Echo<'_>) -> &'static str {
    if echo.is_cut { "length" } else { "stop" }
}
