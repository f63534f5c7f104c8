//! Real providers' recorded exchanges, replayed through the gateway and cut at random points.
//!
//! They are read from `wire` in `$LLM_GATEWAY_SHARED`, or else in `../shared`.

#[allow(unused_imports, reason = "each test binary uses a part")]
mod support;

use std::path::PathBuf;
use std::sync::Mutex;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use support::*;

/// The longest piece in each replay of a recording.
const CUTS: [usize; 4] = [1 << 20, 900, 60, 5];

fn recordings(folder: &str) -> Vec<Value> {
    let beside = concat!(env!("CARGO_MANIFEST_DIR"), "/../shared");
    let shared = PathBuf::from(std::env::var_os("LLM_GATEWAY_SHARED").unwrap_or(beside.into()));
    let folder = shared.join("wire").join(folder);
    let files = std::fs::read_dir(&folder).unwrap_or_else(|e| panic!("{}: {e}", folder.display()));
    let read = |path: PathBuf| {
        let recording = serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
        with(recording, json!({"file": path}))
    };
    let recordings: Vec<_> = files.map(|file| read(file.unwrap().path())).collect();
    assert!(recordings.len() >= 5);
    recordings
}

fn replay_all(folder: &str, route: &str) {
    for recording in recordings(folder) {
        // Vertex names its model in the URL.
        if recording["request"]["body"]["model"].is_string() {
            println!("{}", recording["file"]);
            replay(&recording, route);
        }
    }
}

fn replay(recording: &Value, route: &str) {
    let (request, response) = (&recording["request"]["body"], &recording["response"]);
    let status = response["status"].as_u64().unwrap() as u16;
    let recorded = response["body"].as_str().unwrap();
    let provider = cutting(status, response["content_type"].as_str().unwrap(), recorded);
    let entry =
        provider.entry("type: openai-compat, models: '*', dialects: [chat, responses, messages]");
    let gateway = Gateway::start(format!("providers: {{recorded: {entry}}}"));

    let mut sent_on = request.clone();
    let asks_for_usage = route == "/v1/chat/completions"
        && request["stream"] == true
        && request["stream_options"]["include_usage"] != true;
    let mut expected = recorded.to_owned();
    if asks_for_usage {
        sent_on["stream_options"]["include_usage"] = true.into();
        let events = recorded.split_inclusive("\n\n");
        expected = events.filter(|event| !is_usage_alone(event)).collect();
    }

    for _ in CUTS {
        let answer = gateway.post(route, request).send();
        assert_eq!(provider.last().json(), sent_on);
        if !asks_for_usage {
            assert_eq!(provider.last().text(), request.to_string());
        }
        match status {
            401 => drop(answer.refusal(502, "upstream_credential_rejected")),
            400.. if serde_json::from_str::<Value>(recorded).is_err() => {
                drop(answer.refusal(status, "upstream_error"))
            }
            _ => assert_eq!(answer.expect(status).text(), expected),
        }
    }

    let (reading, times) = (&recording["expect"], CUTS.len() as u64);
    let count = |class| reading["usage"][class].as_u64().unwrap_or(0) * times;
    let counted = gateway.tokens();
    if status == 200 && reading["usage"].is_null() && counted != [0; 3] {
        gateway.logged("estimated=true");
    } else {
        assert_eq!(counted, ["input", "output", "cache_read"].map(count));
        assert_lacks(&gateway.log(), "estimated=true");
    }
    let has_failed = status != 200 || reading["stream_error"] == true;
    assert_eq!(
        gateway.metric("provider_errors_total", &[]) as u64,
        u64::from(has_failed) * times
    );
}

fn cutting(status: u16, content_type: &str, body: &str) -> Provider {
    let (content_type, body) = (content_type.to_owned(), body.as_bytes().to_vec());
    let state = Mutex::new((StdRng::seed_from_u64(1), CUTS.into_iter()));
    Provider::new(move |_, wire| {
        let (random, cuts) = &mut *state.lock().unwrap();
        let (longest, mut rest) = (cuts.next().unwrap(), body.as_slice());
        wire.start_chunks(status, &content_type);
        while !rest.is_empty() {
            let length = random.random_range(1..=longest).min(rest.len());
            wire.chunk(rest.split_off(..length).unwrap());
        }
        wire.end_chunks();
    })
}

fn is_usage_alone(event: &str) -> bool {
    let chunk: Value = serde_json::from_str(event.trim_start_matches("data:")).unwrap_or_default();
    chunk["usage"].is_object() && chunk["choices"] == json!([])
}

#[test]
fn chat_completions_pass_unchanged_and_are_counted() {
    replay_all("openai-chat", "/v1/chat/completions");
}

#[test]
fn messages_pass_unchanged_and_are_counted() {
    replay_all("anthropic", "/v1/messages");
}

#[test]
fn responses_pass_unchanged_and_are_counted() {
    replay_all("openai-responses", "/v1/responses");
}

#[test]
fn embeddings_pass_unchanged_and_are_counted() {
    replay_all("openai-embeddings", "/v1/embeddings");
}

#[test]
fn a_hard_budget_sets_aside_at_least_the_input_that_the_provider_reported() {
    let provider = Provider::new(|_, wire| {
        wire.start_stream();
        wire.wait_for_hang_up();
    });
    // With free output, a nano-dollar that is set aside is a token of input.
    let prices = "prices: [{model: '*', input: 0.001, output: 0}]\n";
    let gateway = Gateway::start(Gateway::config_for(&provider, "") + &root() + prices);
    for (folder, route, provider_name) in [
        ("openai-chat", "/v1/chat/completions", "openai"),
        ("openai-responses", "/v1/responses", "openai"),
        ("anthropic", "/v1/messages", "anthropic"),
    ] {
        for recording in recordings(folder) {
            let Some(reported) = recording["expect"]["usage"]["input"].as_u64() else {
                continue;
            };
            let body = recording["request"]["body"].clone();
            let model = body["model"].as_str().unwrap_or("claude");
            let model = json!({"model": format!("{provider_name}/{model}")});
            let key = gateway.mint(budget(1.0, json!({})));
            let request = gateway.post(route, &with(body, model)).key(&key.secret);
            let _held = request.start();
            let mut reserved = 0;
            eventually("it is admitted", || {
                let standing = gateway.request("GET", "/v1/key").key(&key.secret).send();
                reserved = nanos(&standing.json()["budgets"][0]["reserved"]);
                reserved > 0
            });
            let file = &recording["file"];
            assert!(reserved >= reported, "{file}: {reserved} < {reported}");
        }
    }
}
