//! Real providers' recorded exchanges, replayed through the gateway and cut at random points.
//!
//! They are read from `wire` in `$LLM_GATEWAY_SHARED`, or else in `../shared`.

#[allow(unused_imports, reason = "each test binary uses a part")]
mod support;

use std::path::PathBuf;
use std::sync::Mutex;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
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
    let provider = cutting(
        status,
        response["content_type"].as_str().unwrap(),
        recorded.as_bytes(),
    );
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

/// Reads each recording through every client dialect but the provider's `own`.
fn translate_all(folder: &str, provider_type: &str, own: Option<Client>) {
    for recording in recordings(folder) {
        println!("{}", recording["file"]);
        let response = &recording["response"];
        let status = response["status"].as_u64().unwrap() as u16;
        let body = match response["body_base64"].as_str() {
            Some(encoded) => STANDARD.decode(encoded).unwrap(),
            None => response["body"].as_str().unwrap().into(),
        };
        let provider = cutting(status, response["content_type"].as_str().unwrap(), &body);
        let entry = provider.entry(&format!("{provider_type}, models: '*'"));
        let gateway = Gateway::start(format!("providers: {{recorded: {entry}}}"));
        let whole: Value = serde_json::from_slice(&body).unwrap_or_default();
        let refusal = &whole["choices"][0]["message"]["refusal"];
        let (expected, mut times) = (&recording["expect"], 0);
        for client in Client::ALL.into_iter().filter(|it| Some(*it) != own) {
            // Either kind of answer suits either kind of request.
            for streams in CUTS.map(|_| [true, false]).concat().into_iter().skip(1) {
                let answer = client.greet(&gateway, "m", streams).send();
                match status {
                    200 if expected["stream_error"] == true && !streams => {
                        assert!(answer.status >= 400)
                    }
                    // Anthropic's answers have no place for a refusal but their text.
                    200 if client == Client::Messages && refusal.is_string() => {
                        let as_text = json!({"text": refusal, "finish": "content_filter"});
                        assert_reads_as(
                            client.read(&answer),
                            &with(expected.clone(), as_text),
                            client,
                        );
                    }
                    200 => assert_reads_as(client.read(&answer), expected, client),
                    _ => assert_is_in_envelope(answer, status, &body, client),
                }
                times += 1;
            }
        }
        if expected["usage"].is_object() {
            let count = |class| expected["usage"][class].as_u64().unwrap() * times;
            assert_eq!(
                gateway.tokens(),
                ["input", "output", "cache_read"].map(count)
            );
        }
        let has_failed = status != 200 || expected["stream_error"] == true;
        gateway.settle();
        assert_eq!(
            gateway.metric("provider_errors_total", &[]) as u64,
            u64::from(has_failed) * times
        );
    }
}

fn assert_reads_as(reading: Reading, expected: &Value, client: Client) {
    assert_eq!(
        reading.error.is_some(),
        expected["stream_error"] == true,
        "{client:?}: {reading:?}"
    );
    assert_eq!(reading.text, expected["text"], "{client:?}");
    assert_eq!(
        reading.finish,
        expected["finish"].as_str().unwrap_or_default(),
        "{client:?}"
    );
    if reading.error.is_none() {
        assert_eq!(json!(reading.calls), expected["tool_calls"], "{client:?}");
        let count = |class| expected["usage"][class].as_u64().unwrap_or(0);
        assert_eq!(
            reading.usage,
            ["input", "output", "cache_read"].map(count),
            "{client:?}"
        );
    }
}

fn assert_is_in_envelope(answer: Answer, status: u16, recorded: &[u8], client: Client) {
    let recorded: Value = serde_json::from_slice(recorded).unwrap();
    let message = recorded.get("error").unwrap_or(&recorded)["message"].clone();
    assert_eq!(answer.json()["type"] == "error", client == Client::Messages);
    if status == 401 || message.to_string().contains("security token") {
        answer.refusal(502, "upstream_credential_rejected");
    } else {
        assert_eq!(answer.expect(status).json()["error"]["message"], message);
    }
}

fn cutting(status: u16, content_type: &str, body: &[u8]) -> Provider {
    let (content_type, body) = (content_type.to_owned(), body.to_vec());
    let state = Mutex::new((StdRng::seed_from_u64(1), CUTS.into_iter().cycle()));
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
fn chat_completions_reach_every_other_dialect() {
    translate_all("openai-chat", "type: openai-compat", Some(Client::Chat));
}

#[test]
fn messages_reach_every_other_dialect() {
    translate_all("anthropic", "type: anthropic", Some(Client::Messages));
}

#[test]
fn responses_reach_every_other_dialect() {
    translate_all(
        "openai-responses",
        "type: openai, dialects: [responses]",
        Some(Client::Responses),
    );
}

#[test]
fn geminis_answers_reach_every_other_dialect() {
    translate_all("gemini", "type: gemini", None);
}

#[test]
fn bedrocks_answers_reach_every_other_dialect() {
    translate_all("bedrock-converse", "type: bedrock", None);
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
