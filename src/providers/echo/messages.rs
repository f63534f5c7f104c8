//! An echo as one of Anthropic's messages.

use serde_json::{Value, json};

use super::{Echo, Event, typed};

pub fn whole(echo: &Echo<'_>) -> Value {
    json!({
        "id": format!("msg_{}", echo.id),
        "type": "message",
        "role": "assistant",
        "model": echo.model,
        "content": [{"type": "text", "text": echo.text}],
        "stop_reason": if echo.is_cut { "max_tokens" } else { "end_turn" },
        "stop_sequence": null,
        "usage": {"input_tokens": echo.usage.input, "output_tokens": echo.usage.output},
    })
}

pub fn events(echo: &Echo<'_>) -> Vec<Event> {
    let mut message = whole(echo);
    let ending = json!({
        "delta": {"stop_reason": message["stop_reason"].take(), "stop_sequence": null},
        "usage": {"output_tokens": echo.usage.output},
    });
    message["content"] = json!([]);
    message["usage"]["output_tokens"] = 0.into();
    let block = json!({"index": 0, "content_block": {"type": "text", "text": ""}});
    let mut events = vec![
        typed("message_start", json!({"message": message})),
        typed("content_block_start", block),
    ];
    events.extend(echo.pieces().iter().map(|piece| {
        let delta = json!({"index": 0, "delta": {"type": "text_delta", "text": piece}});
        typed("content_block_delta", delta)
    }));
    events.extend([
        typed("content_block_stop", json!({"index": 0})),
        typed("message_delta", ending),
        typed("message_stop", json!({})),
    ]);
    events
}
