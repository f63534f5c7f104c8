//! Each translation in full, against the files in `tests/golden`. `UPDATE_GOLDEN=1` rewrites them.

use std::fs;
use std::path::{Path, PathBuf};

use crate::support::*;

const DIALECTS: [&str; 5] = ["chat", "responses", "messages", "gemini", "converse"];

fn golden(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tests/golden")
        .join(name)
}

fn given(name: &str) -> Value {
    serde_json::from_slice(&fs::read(golden(name)).unwrap()).unwrap()
}

#[track_caller]
fn assert_golden(name: &str, actual: &str) {
    if std::env::var_os("UPDATE_GOLDEN").is_some() {
        fs::write(golden(name), actual).unwrap();
    }
    assert_eq!(actual, fs::read_to_string(golden(name)).unwrap(), "{name}");
}

/// With the id and the time, which differ from run to run, as zeros.
fn steady(answer: &str) -> String {
    let zeroed = |word: &str| match word.len() {
        10 if word.bytes().all(|b| b.is_ascii_digit()) => "0".to_owned(),
        24.. if word.bytes().all(|b| b.is_ascii_hexdigit()) => "0".to_owned() + &word[24..],
        _ => word.to_owned(),
    };
    let words = answer
        .as_bytes()
        .chunk_by(|a, b| a.is_ascii_alphanumeric() == b.is_ascii_alphanumeric());
    words
        .map(|word| zeroed(str::from_utf8(word).unwrap()))
        .collect()
}

#[test]
fn requests_become_those_in_the_golden_files() {
    let polyglot = Polyglot::start("");
    for (model, dialect) in SPEAKERS.into_iter().zip(DIALECTS) {
        for client in Polyglot::strangers_to(model) {
            let mut request = given(&format!("requests/{}.json", client.name()));
            // That API has no stop sequences, so they are refused.
            if dialect == "responses" {
                request = with(request, json!({"stop": null, "stop_sequences": null}));
            }
            let answer = polyglot.ask(client, model, request).expect(200);
            let seen = polyglot.provider.last();
            let sent = json!({"path": seen.path(), "dropped": answer.header("x-gateway-dropped"), "body": seen.json()});
            assert_golden(
                &format!("requests/{}-to-{dialect}.json", client.name()),
                &format!("{sent:#}\n"),
            );
        }
    }
}

#[test]
fn answers_become_those_in_the_golden_files() {
    let polyglot = Polyglot::start("");
    for (model, dialect) in SPEAKERS.into_iter().zip(DIALECTS) {
        polyglot.answers(200, given(&format!("answers/{dialect}.json")));
        for client in Polyglot::strangers_to(model) {
            let [whole, stream] = [false, true].map(|streams| {
                client
                    .greet(&polyglot.gateway, model, streams)
                    .send()
                    .expect(200)
                    .text()
            });
            assert_golden(
                &format!("answers/{dialect}-to-{}.txt", client.name()),
                &steady(&format!("{whole}\n\n{stream}")),
            );
        }
    }
}
