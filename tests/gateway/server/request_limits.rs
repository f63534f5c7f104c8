//! The documented limits on sizes, nesting and slow clients.

use std::io::{Read, Write};

use crate::pipeline::streams::streaming;
use crate::support::*;

fn echo_with(server: &str) -> Gateway {
    Gateway::start(format!("providers: {{echo: {{}}}}\nserver: {{{server}}}"))
}

fn body_of(length: usize, model: &str) -> String {
    let body = streamed(chat(model)).to_string();
    let padding = " ".repeat(length - body.len());
    body + &padding
}

#[test]
fn a_body_over_the_limit_is_413_with_or_without_a_content_length() {
    let gateway = echo_with("max_body_bytes: 1000");
    gateway
        .chat("")
        .body(body_of(1000, "echo"))
        .send()
        .expect(200);
    gateway
        .chat("")
        .body(body_of(1001, "echo"))
        .send()
        .expect_error(413, ());
    // This client is still sending when it is rejected, and must still receive the response.
    gateway
        .chat("")
        .body(body_of(20 << 20, "echo"))
        .send()
        .expect(413);

    let endless = gateway
        .chat("")
        .body(format!("fff\r\n{}\r\n", " ".repeat(0xfff)));
    endless
        .without("content-length")
        .header("transfer-encoding", "chunked")
        .send()
        .expect(413);
}

#[test]
fn the_default_limit_on_a_body_is_64_mib() {
    let gateway = echo_with("");
    let declaring = |length: usize| {
        let request = gateway.chat("").body("").header("expect", "100-continue");
        request
            .header("content-length", &length.to_string())
            .open()
            .status
    };
    assert_eq!([declaring(64 << 20), declaring((64 << 20) + 1)], [100, 413]);
}

#[test]
fn headers_over_64_kib_are_431() {
    let gateway = echo_with("");
    let with = |length| {
        gateway
            .chat("echo")
            .header("x-big", &"x".repeat(length))
            .send()
    };
    with(63 << 10).expect(200);
    with(65 << 10).expect_error(431, "headers_too_large");
    with(1 << 20).expect(431);
}

#[test]
fn slow_headers_and_a_stalled_body_time_out() {
    let gateway = echo_with("timeouts: {header_seconds: 0.5, stall_seconds: 0.2}");
    for opening in ["", "P", "POST /v1/chat/completions HTTP/1.1\r\nhost:"] {
        let mut socket = gateway.chat("echo").connect();
        socket.write_all(opening.as_bytes()).unwrap();
        let ending = socket
            .read_to_end(&mut Vec::new())
            .map_err(|error| error.kind());
        assert!(matches!(
            ending,
            Ok(_) | Err(std::io::ErrorKind::ConnectionReset)
        ));
    }
    let stalled = gateway.chat("echo").header("content-length", "999");
    stalled.send().expect_error(408, "body_timeout");
}

#[test]
fn json_may_nest_128_deep_and_a_model_name_have_512_bytes() {
    let gateway = echo_with("");
    let nested = |depth: usize| {
        let (open, close) = ("[".repeat(depth - 1), "]".repeat(depth - 1));
        gateway
            .chat("")
            .body(format!(r#"{{"model":"echo","x":{open}{close}}}"#))
            .send()
    };
    nested(128).expect(200);
    assert_has(&nested(129).expect_error(400, ()), "128");
    nested(1_000_000).expect(400);

    gateway
        .chat(&format!("echo/{}", "x".repeat(507)))
        .send()
        .expect(200);
    assert_has(
        &gateway.chat(&"x".repeat(513)).send().expect_error(400, ()),
        "512",
    );
}

#[test]
fn an_event_over_32_mib_ends_its_stream() {
    let provider = streaming(|connection| {
        connection.chunk(format!(": {}", "x".repeat(33 << 20)));
        connection.wait_for_hang_up();
    });
    let response = Gateway::with_provider(&provider, "")
        .chat_stream("gpt-4o")
        .send();
    assert!(response.body.len() < 1000);
    assert_has(&response.text(), "32 MiB");
}

#[test]
fn bodies_share_one_memory_budget_and_an_open_stream_holds_none_of_it() {
    let provider = streaming(ProviderConnection::wait_for_hang_up);
    let gateway = Gateway::with_provider(&provider, "server: {max_buffered_bytes: 100000}");
    let request = gateway.chat("").body(body_of(60_000, "gpt-4o"));
    let streams = [request.open(), request.open()];
    assert_eq!(streams.each_ref().map(|stream| stream.status), [200, 200]);

    // The two requests race for the memory, so this may take several tries.
    let mut unfinished = None;
    eventually("the memory budget was exhausted", || {
        unfinished = None;
        unfinished = Some(request.clone().header("content-length", "60001").start());
        std::thread::sleep(std::time::Duration::from_millis(100));
        let response = request.open();
        response.status == 503 && response.header("retry-after").is_some()
    });
    assert!(gateway.metric("denied_total", &["overloaded"]) >= 1.0);
    drop(unfinished);
    eventually("the memory was released", || request.open().status == 200);
}

#[test]
fn a_config_over_64_mib_is_rejected() {
    let sandbox = Sandbox::new();
    let file = std::fs::File::create(sandbox.path("config.yaml")).unwrap();
    file.set_len((64 << 20) + 1).unwrap();
    assert_has(&sandbox.run(&["check"]).expect(1).stderr, "64 MiB");
}

#[test]
fn a_request_that_is_translated_may_have_half_a_million_values() {
    let setup = AllDialects::start("");
    let with = |model, values| setup.send(Client::Chat, model, json!({"x": vec![0; values]}));
    with(DIALECT_MODELS[2], 499_900).expect(200);
    assert_has(
        &with(DIALECT_MODELS[2], 500_000).expect_error(400, ()),
        "500,000",
    );
    with(DIALECT_MODELS[0], 500_000).expect(200);
}
