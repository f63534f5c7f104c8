//! The soak's clients and providers. A request's `user` tells the provider what to do with it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread::sleep;
use std::time::Duration;

use rand::RngExt;
use rand::rngs::StdRng;

use crate::support::*;

/// For the requests that never get to their usage, so that their cost is an estimate.
pub const BROKEN_OFF: &str = "gpt-other";

/// What the providers have done.
#[derive(Default)]
pub struct Served {
    /// Each with the usage of [`COMPLETION`].
    pub whole: AtomicU64,
    pub broken_off: AtomicU64,
}

/// A `flaky` one fails where another would not.
pub fn provider(served: Arc<Served>, is_flaky: bool) -> Provider {
    Provider::new(move |seen, wire| {
        let body = seen.json();
        let error = json!({"error": {"message": "Not now."}});
        match (body["user"].as_str().unwrap_or_default(), is_flaky) {
            ("error", true) => wire.json(500, &error),
            ("busy", true) => wire.json(429, &error),
            ("silent", true) => wire.wait_for_hang_up(),
            ("garbage", true) => wire.write("garbage\r\n\r\n"),
            ("refused", _) => wire.json(400, &error),
            (mood @ ("cut" | "endless"), _) => {
                served.broken_off.fetch_add(1, SeqCst);
                wire.start_stream();
                wire.delta("begun");
                match mood {
                    "cut" => wire.hang_up(),
                    _ => wire.wait_for_hang_up(),
                }
            }
            (mood, _) => {
                served.whole.fetch_add(1, SeqCst);
                if body["stream"] != true {
                    return wire.completion();
                }
                wire.start_stream();
                let text = "word ".repeat(if mood == "long" { 8000 } else { 1 });
                (0..100).for_each(|_| wire.delta(&text));
                wire.finish_chat();
            }
        }
    })
}

/// Makes a request of some kind, and checks its answer.
pub fn visit(gateway: &Gateway, key: &Key, random: &mut StdRng) {
    let ask = |more| gateway.ask(key, with(json!({"max_tokens": 50}), more));
    let stream =
        |model: &str, mood: &str| ask(json!({"model": model, "user": mood, "stream": true}));
    match random.random_range(0..100) {
        0..35 => _ = ask(json!({})).send().expect(200),
        35..40 => {
            _ = ask(json!({"padding": "x".repeat(200_000)}))
                .send()
                .expect(200)
        }
        40..55 => assert_has(&stream(MODEL, "").send().text(), "[DONE]"),
        55..65 => {
            let body = with(streamed(chat(MODEL)), json!({"max_tokens": 50}));
            let answer = gateway.post("/v1/messages", &body).key(&key.secret).send();
            assert_has(&answer.text(), "message_stop");
        }
        65 => {
            // More than the sockets hold, so the gateway has to wait for its reader.
            let mut answer = stream(MODEL, "long").open().expect(200);
            sleep(Duration::from_secs(1));
            answer.read_to_end().unwrap();
            assert!(answer.body.ends_with(b"[DONE]\n\n"));
        }
        66..74 => stream(BROKEN_OFF, "endless").open().read_until("begun"),
        74..78 => assert_has(
            &stream(BROKEN_OFF, "cut").send().text(),
            "upstream_unreachable",
        ),
        78..88 => {
            let mood = ["error", "busy", "silent", "garbage"][random.random_range(0..4)];
            ask(json!({"model": "steady", "user": mood}))
                .send()
                .expect(200);
        }
        88..92 => _ = ask(json!({"user": "refused"})).send().expect(400),
        92..95 => _ = ask(json!({})).key("sk-gw-wrong").send().expect(401),
        95..98 => _ = ask(json!({"model": "nowhere"})).send().expect(404),
        _ => drop(ask(json!({})).header("content-length", "9999").start()),
    }
}

/// Mints, uses, changes and rotates a key, and revokes it under an open stream.
pub fn live_a_keys_life(gateway: &Gateway, name: &str) {
    let admin = gateway.admin();
    let mut key = gateway.mint(with(budget(1000.0, json!({})), json!({"name": name})));
    gateway.call(&key).expect(200);
    admin
        .put(&key.path, budget(900.0, json!({"period": "day"})))
        .expect(200);
    let rotated = admin
        .post(&format!("{}/rotate", key.path), json!({}))
        .data();
    key.secret = rotated["key"].as_str().unwrap().into();
    let endless = json!({"model": BROKEN_OFF, "user": "endless", "stream": true});
    let mut stream = gateway.ask(&key, endless).open();
    stream.read_until("begun");
    admin.delete(&key.path).expect(204);
    stream.read_until("error");
    gateway.call(&key).expect(401);
}
