//! Whatever a client or a provider sends becomes well-formed output or an error, however it is cut.

use std::sync::Arc;

use aws_smithy_eventstream::frame::write_message_to;
use aws_smithy_types::event_stream::{Header, HeaderValue, Message};
use serde::de::IgnoredAny;

use super::*;
use crate::testing::fuzz;
use crate::types::ApiError;

const PROVIDERS: [Dialect; 5] = [
    Dialect::Chat,
    Dialect::Messages,
    Dialect::Responses,
    Dialect::Gemini,
    Dialect::Converse,
];
const CLIENTS: [Format; 3] = [Format::Chat, Format::Messages, Format::Responses];
const WORDS: &[&str] = &[
    r#""error":{"message":"m"},"#,
    r#""index":7,"#,
    r#""type":"function","#,
    r#""usage":{"prompt_tokens":1,"input_tokens":1},"#,
    "data: [DONE]\n\n",
    "event: error\n",
    ": ping\r\n\r\n",
    "\r\r",
];
/// An event's name and payload on each line.
const CONVERSE_STREAM: &str = r#"messageStart {"role":"assistant"}
contentBlockDelta {"contentBlockIndex":0,"delta":{"reasoningContent":{"text":"a","signature":"c2ln"}}}
contentBlockStop {"contentBlockIndex":0}
contentBlockDelta {"contentBlockIndex":1,"delta":{"text":"b"}}
contentBlockStart {"contentBlockIndex":2,"start":{"toolUse":{"toolUseId":"t","name":"f"}}}
contentBlockDelta {"contentBlockIndex":2,"delta":{"toolUse":{"input":"{}"}}}
contentBlockStop {"contentBlockIndex":2}
messageStop {"stopReason":"tool_use"}
metadata {"usage":{"inputTokens":4,"outputTokens":12,"cacheDetails":[{"ttl":"1h","inputTokens":2}]}}"#;

fn golden(name: &str) -> String {
    std::fs::read_to_string(format!(
        "{}/tests/golden/{name}",
        env!("CARGO_MANIFEST_DIR")
    ))
    .unwrap()
}

fn stream_of(provider: Dialect) -> String {
    match provider {
        Dialect::Converse => CONVERSE_STREAM.into(),
        Dialect::Gemini => {
            let last = golden("answers/gemini.json").replace([' ', '\n'], "");
            format!(
                "data: {}\r\n\r\ndata: {last}\r\n\r\n",
                last.replace("STOP", "")
            )
        }
        // A golden file has the whole answer, and then the stream.
        _ => {
            let file = golden(&format!("answers/gemini-to-{provider}.txt"));
            file.split_once("\n\n").unwrap().1.into()
        }
    }
}

/// Framed after the mutation, which would otherwise get no further than a checksum.
fn as_aws_frames(lines: &[u8]) -> Vec<u8> {
    let mut frames = Vec::new();
    for line in String::from_utf8_lossy(lines).lines() {
        match line.split_once(' ') {
            Some((name, payload)) => {
                let name = Header::new(":event-type", HeaderValue::String(name.to_owned().into()));
                let message = Message::new(payload.to_owned()).add_header(name);
                write_message_to(&message, &mut frames).unwrap();
            }
            None => frames.extend(line.as_bytes()),
        }
    }
    frames
}

fn translate(from: Format, request: &[u8], dialect: Dialect) -> Result<Translation, ApiError> {
    let mut fields = Vec::new();
    json::each_member(request, |name, value| {
        fields.extend((!value.is_null()).then(|| (name.to_owned(), value)));
    })
    .map_err(|_| ApiError::bad_request("It is not JSON."))?;
    let is_odd = request.len() % 2 == 1;
    let to = TranslationTarget {
        dialect,
        model: "claude",
        max_output_tokens: is_odd.then_some(4096),
        cap_field: "max_tokens",
        takes_stream_options: true,
        takes_only_basics: is_odd,
        takes_cache_control: true,
        is_openai: !is_odd,
        may_not_reason: is_odd,
        is_vertex: is_odd,
    };
    Translation::of(from, &fields, 0, &to)
}

pub(super) fn translator(
    client: Format,
    provider: Dialect,
    streams: bool,
    framing: Framing,
) -> Translator {
    let request = format!(r#"{{"messages": [], "input": "a", "stream": {streams}}}"#);
    let translation = translate(client, request.as_bytes(), provider).unwrap();
    Translator::new(translation.response, framing, "p".into(), Arc::default())
}

#[track_caller]
fn assert_json(bytes: &[u8]) {
    let text = str::from_utf8(bytes).unwrap();
    assert!(serde_json::from_str::<IgnoredAny>(text).is_ok(), "{text}");
}

#[track_caller]
fn assert_events(bytes: &[u8]) {
    assert!(bytes.is_empty() || bytes.ends_with(b"\n\n"));
    for line in bytes.split(|byte| b"\r\n".contains(byte)) {
        match line.strip_prefix(b"data: ") {
            Some(b"[DONE]") => {}
            Some(data) => assert_json(data),
            None => assert!(
                line.is_empty() || line.starts_with(b"event: "),
                "{}",
                bytes.escape_ascii()
            ),
        }
    }
}

/// What came out, and what the gateway learned.
fn follow(mut follower: impl EventReader, stream: &[u8], size: usize) -> (Vec<u8>, String) {
    let mut out = Vec::new();
    for chunk in stream.chunks(size) {
        follower.push(chunk);
        out.extend(follower.take().unwrap_or_default());
    }
    let is_whole = follower.close();
    out.extend(follower.take().unwrap_or_default());
    (
        out,
        format!("{:?}", (is_whole, follower.progress(), follower.usage())),
    )
}

fn in_words<T>(outcome: Result<T, ApiError>) -> String {
    outcome.map_or_else(|error| error.to_string(), |_| String::new())
}

#[test]
fn a_request_becomes_json_or_a_refusal() {
    let embeddings = r#"{"input":["a","b"],"dimensions":8,"encoding_format":"base64"}"#.to_owned();
    let requests = CLIENTS.map(|it| {
        (
            it,
            golden(&format!("requests/{}.json", it.dialect().unwrap())),
        )
    });
    for (client, seed) in requests.into_iter().chain([(Format::Media, embeddings)]) {
        fuzz(&[seed], WORDS, |request| {
            let outcomes = PROVIDERS.map(|provider| {
                let translation = translate(client, request, provider);
                match &translation {
                    Ok(translation) => assert_json(&translation.body),
                    Err(error) => assert_eq!(error.status(), 400),
                }
                in_words(translation)
            });
            outcomes.concat()
        });
    }
}

#[test]
fn a_whole_answer_becomes_json_or_events_or_an_error() {
    for provider in PROVIDERS {
        fuzz(
            &[golden(&format!("answers/{provider}.json"))],
            WORDS,
            |answer| {
                let streams = answer.len() % 2 == 1;
                let outcomes = CLIENTS.map(|client| {
                    let written =
                        translator(client, provider, streams, Framing::Json).whole(answer);
                    match &written {
                        Ok(events) if streams => assert_events(events),
                        Ok(document) => assert_json(document),
                        // Only a provider's own error can bring another status.
                        Err(error) if memchr::memmem::find(answer, b"error").is_some() => {
                            assert!(error.status().as_u16() >= 400);
                        }
                        Err(error) => assert_eq!(error.status(), 502),
                    }
                    in_words(written) + &format!("{:?}", client.usage_in(answer).is_some())
                });
                outcomes.concat()
            },
        );
    }
}

#[test]
fn a_translated_stream_is_well_formed_and_counts_the_same_however_it_is_cut() {
    for provider in PROVIDERS {
        fuzz(&[stream_of(provider)], WORDS, |stream| {
            let (stream, framing) = match provider {
                Dialect::Converse => (as_aws_frames(stream), Framing::AwsFrames),
                _ => (stream.to_vec(), Framing::Events),
            };
            let client = CLIENTS[stream.len() % CLIENTS.len()];
            let [(events, learned), (pieces, learned_from_pieces)] =
                [usize::MAX, 1 + stream.len() % 61]
                    .map(|size| follow(translator(client, provider, true, framing), &stream, size));
            assert_events(&events);
            assert_eq!(
                (events.len(), &learned),
                (pieces.len(), &learned_from_pieces)
            );
            let gathered = translator(client, provider, false, framing).whole(&stream);
            gathered.iter().for_each(|document| assert_json(document));
            learned + &in_words(gathered)
        });
    }
}

#[test]
fn a_stream_that_passes_through_is_unchanged_and_counts_the_same_however_it_is_cut() {
    for format in CLIENTS {
        fuzz(&[stream_of(format.dialect().unwrap())], WORDS, |stream| {
            let [(events, learned), (pieces, learned_from_pieces)] =
                [usize::MAX, 1 + stream.len() % 61].map(|size| {
                    follow(
                        PassthroughReader::new(format, 1, false, Arc::default()),
                        stream,
                        size,
                    )
                });
            assert_eq!(learned, learned_from_pieces);
            for out in [events, pieces]
                .into_iter()
                .filter(|_| !learned.contains("Failed"))
            {
                assert!(
                    stream.starts_with(out.trim_ascii_end()),
                    "{}",
                    out.escape_ascii()
                );
            }
            learned
        });
    }
}
