//! An echo as one of OpenAI's responses.

use serde_json::{Value, json};

use super::{Echo, Event, typed};

pub fn whole(echo: &Echo<'_>) -> Value {
    let mut response = unstarted(echo);
    response["status"] = status(echo).into();
    response["output"] = json!([item(echo, status(echo), json!([part(&echo.text)]))]);
    response["usage"] = json!({
        "input_tokens": echo.usage.input,
        "input_tokens_details": {"cached_tokens": 0, "cache_write_tokens": 0},
        "output_tokens": echo.usage.output,
        "output_tokens_details": {"reasoning_tokens": 0},
        "total_tokens": echo.usage.input + echo.usage.output,
    });
    if echo.is_cut {
        response["incomplete_details"] = json!({"reason": "max_output_tokens"});
    }
    response
}

pub fn events(echo: &Echo<'_>) -> Vec<Event> {
    let of_item = |name, item: &Value| typed(name, json!({"output_index": 0, "item": item}));
    let of_part = |name, mut data: Value| {
        data["item_id"] = format!("msg_{}", echo.id).into();
        data["output_index"] = 0.into();
        data["content_index"] = 0.into();
        typed(name, data)
    };
    let (start, end) = (json!({"response": unstarted(echo)}), whole(echo));
    let empty_item = item(echo, "in_progress", json!([]));
    let last_name = if echo.is_cut {
        "response.incomplete"
    } else {
        "response.completed"
    };

    let mut events = vec![
        typed("response.created", start.clone()),
        typed("response.in_progress", start),
        of_item("response.output_item.added", &empty_item),
        of_part("response.content_part.added", json!({"part": part("")})),
    ];
    events.extend(echo.pieces().iter().map(|piece| {
        let delta = json!({"delta": piece, "logprobs": []});
        of_part("response.output_text.delta", delta)
    }));
    let text = json!({"text": echo.text, "logprobs": []});
    let full_part = json!({"part": part(&echo.text)});
    events.extend([
        of_part("response.output_text.done", text),
        of_part("response.content_part.done", full_part),
        of_item("response.output_item.done", &end["output"][0]),
        typed(last_name, json!({"response": end})),
    ]);
    for (number, (_, data)) in events.iter_mut().enumerate() {
        data["sequence_number"] = number.into();
    }
    events
}

fn unstarted(echo: &Echo<'_>) -> Value {
    json!({
        "id": format!("resp_{}", echo.id),
        "object": "response",
        "created_at": echo.created,
        "model": echo.model,
        "status": "in_progress",
        "output": [],
        "error": null,
        "incomplete_details": null,
        "instructions": null,
        "metadata": {},
        "parallel_tool_calls": true,
        "temperature": null,
        "top_p": null,
        "tool_choice": "auto",
        "tools": [],
    })
}

fn item(echo: &Echo<'_>, status: &str, content: Value) -> Value {
    json!({
        "id": format!("msg_{}", echo.id),
        "type": "message",
        "role": "assistant",
        "status": status,
        "content": content,
    })
}

fn part(text: &str) -> Value {
    json!({"type": "output_text", "text": text, "annotations": [], "logprobs": []})
}

fn status(echo: &Echo<'_>) -> &'static str {
    if echo.is_cut {
        "incomplete"
    } else {
        "completed"
    }
}
