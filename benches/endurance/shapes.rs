//! Inputs of any size, in the shapes that are most expensive to parse.

use crate::support::*;

pub const MIB: usize = 1 << 20;
/// A model whose requests are translated: the providers `messages` and `gemini` don't speak chat.
const TRANSLATED: &str = "messages/m-test";

pub struct Shape {
    pub name: &'static str,
    pub limit: usize,
    /// The status for an input over the limit. 200 means a stream that ends with an error.
    pub rejection_status: u16,
    pub request: fn(&Gateway, usize) -> Request,
}

/// A shape that is limited by the size of the body.
const fn body(name: &'static str, request: fn(&Gateway, usize) -> Request) -> Shape {
    Shape {
        name,
        limit: 64 * MIB,
        rejection_status: 413,
        request,
    }
}

/// A shape that is limited by its number of JSON values.
const fn many_values(
    name: &'static str,
    bytes_per_value: usize,
    request: fn(&Gateway, usize) -> Request,
) -> Shape {
    Shape {
        name,
        limit: 499_000 * bytes_per_value,
        rejection_status: 400,
        request,
    }
}

pub const SHAPES: &[Shape] = &[
    body("Body: one text", |it, size| text(it, MODEL, size, "word ")),
    body("Body: escapes", |it, size| {
        text(it, MODEL, size, r#"\u00e9\"\\"#)
    }),
    body("Body: short messages", |it, size| messages(it, MODEL, size)),
    body("Body: members", |it, size| {
        members(it, MODEL, size, |_| r#""instructions":1,"#.into())
    }),
    body("Body: nested arrays", |it, size| {
        members(it, MODEL, size, |_| {
            format!(r#""x":{}{},"#, "[".repeat(127), "]".repeat(127))
        })
    }),
    body("Body: a form's parts", |it, size| {
        let part = |name: &str| {
            format!("--B\r\ncontent-disposition: form-data; name={name}\r\n\r\n{MODEL}\r\n")
        };
        let form = filled(&part("model"), |n| part(&format!("p{n}")), "--B--", size);
        (it.request("POST", "/v1/audio/transcriptions").body(form))
            .header("content-type", "multipart/form-data; boundary=B")
    }),
    body("Translated: one text", |it, size| {
        text(it, TRANSLATED, size, "word ")
    }),
    many_values("Translated: short messages", 10, |it, size| {
        messages(it, TRANSLATED, size)
    }),
    many_values("Translated: members", 10, |it, size| {
        members(it, TRANSLATED, size, |n| format!(r#""seed":1,"x{n}":1,"#))
    }),
    many_values("Translated: tools", 12, |it, size| {
        let tool = |n| format!(r#"{{"type":"function","function":{{"name":"t.{n}"}}}},"#);
        let end = r#"{"type":"function","function":{"name":"t"}}],"messages":[]}"#;
        chat_with(
            it,
            filled(
                &format!(r#"{}"tools":["#, opening(TRANSLATED)),
                tool,
                end,
                size,
            ),
        )
    }),
    many_values("Translated: calls and results", 11, |it, size| {
        let turn = |n| {
            let call = format!(r#"{{"id":"{n}","function":{{"name":"f","arguments":"{{}}"}}}}"#);
            let result = format!(r#"{{"role":"tool","tool_call_id":"{n}","content":"a"}}"#);
            format!(r#"{{"role":"assistant","tool_calls":[{call}]}},{result},"#)
        };
        conversation(it, "gemini/m-test", size, turn)
    }),
    Shape {
        name: "Headers",
        limit: 63 << 10,
        rejection_status: 431,
        request: |it, size| it.chat(MODEL).header("x-big", &"x".repeat(size)),
    },
    Shape {
        name: "JSON's depth",
        limit: 128,
        rejection_status: 400,
        request: |it, depth| {
            let (open, close) = ("[".repeat(depth - 1), "]".repeat(depth - 1));
            chat_with(it, format!(r#"{}"x":{open}{close}}}"#, opening(MODEL)))
        },
    },
    Shape {
        name: "A model's name",
        limit: 512,
        rejection_status: 400,
        request: |it, size| it.chat(&format!("gpt-{}-test", "x".repeat(size - 9))),
    },
    Shape {
        name: "One event",
        limit: 32 * MIB - 1024,
        rejection_status: 200,
        request: |it, size| event(it, "/v1/chat/completions", size),
    },
    Shape {
        name: "Translated: one event",
        limit: 32 * MIB - 1024,
        rejection_status: 200,
        request: |it, size| event(it, "/v1/messages", size),
    },
];

/// A provider whose response is valid in every dialect. If a short request has a size in `user`, it
/// streams one event of that size instead.
pub fn provider() -> Provider {
    Provider::new(|received, connection| {
        let size = (received.body.len() < 1000).then(|| {
            let request: Value = serde_json::from_slice(&received.body).ok()?;
            request["user"].as_str()?.parse().ok()
        });
        if let Some(size) = size.flatten() {
            connection.start_stream();
            connection.delta(&"x".repeat(size));
            return connection.finish_chat();
        }
        let response = json!({
            "choices": [], "content": [], "stop_reason": "end_turn",
            "candidates": [{"finishReason": "STOP"}],
        });
        connection.json(200, &response);
    })
}

/// Puts as many units between `start` and `end` as fit in `size` bytes.
pub fn filled(start: &str, unit: impl Fn(usize) -> String, end: &str, size: usize) -> String {
    let mut text = start.to_owned();
    for unit in (0..).map(unit) {
        if text.len() + unit.len() + end.len() > size {
            break;
        }
        text += &unit;
    }
    assert!(text.len() > start.len(), "no unit fits in {size} bytes");
    text + end
}

fn opening(model: &str) -> String {
    format!(r#"{{"model":"{model}","max_tokens":9,"#)
}

fn chat_with(gateway: &Gateway, body: String) -> Request {
    gateway.chat("").body(body)
}

fn text(gateway: &Gateway, model: &str, size: usize, unit: &str) -> Request {
    let start = opening(model) + r#""messages":[{"role":"user","content":""#;
    chat_with(
        gateway,
        filled(&start, |_| unit.repeat(100), r#""}]}"#, size),
    )
}

fn messages(gateway: &Gateway, model: &str, size: usize) -> Request {
    let turn = r#"{"role":"user","content":"a"},{"role":"assistant","content":"b"},"#;
    conversation(gateway, model, size, |_| turn.into())
}

fn conversation(
    gateway: &Gateway,
    model: &str,
    size: usize,
    turn: impl Fn(usize) -> String,
) -> Request {
    let (start, end) = (
        opening(model) + r#""messages":["#,
        r#"{"role":"user","content":"a"}]}"#,
    );
    chat_with(gateway, filled(&start, turn, end, size))
}

fn members(gateway: &Gateway, model: &str, size: usize, member: fn(usize) -> String) -> Request {
    chat_with(
        gateway,
        filled(&opening(model), member, r#""messages":[]}"#, size),
    )
}

fn event(gateway: &Gateway, path: &str, size: usize) -> Request {
    let size = size.to_string();
    let more = json!({"max_tokens": 9, "user": size, "metadata": {"user_id": size}});
    gateway.post(path, &with(streamed(chat(MODEL)), more))
}
