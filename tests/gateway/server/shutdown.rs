//! Graceful shutdown.

use std::sync::{Arc, Barrier};

use crate::pipeline::streams::streaming;
use crate::support::*;

#[test]
fn sigterm_turns_ready_off_and_lets_streams_finish() {
    let barrier = Arc::new(Barrier::new(2));
    let provider_barrier = barrier.clone();
    let provider = streaming(move |connection| {
        provider_barrier.wait();
        connection.finish_chat();
    });
    let mut gateway = Gateway::with_provider(&provider, "");
    let mut stream = gateway.chat_stream("gpt-4o").open();
    let _idle = (gateway.get("/health"), gateway.chat("").connect());
    gateway.signal("TERM");
    eventually("/ready was 503", || gateway.get("/ready").status == 503);
    gateway.get("/health").expect(200);
    let url = format!("http://{}", gateway.address);
    gateway.sandbox.run(&["health", "--url", &url]).expect(1);

    barrier.wait();
    stream.read_until("[DONE]");
    assert_eq!(gateway.exit_code(), Some(0));
    assert_has(&gateway.log(), "completion_tokens=7");
}

#[test]
fn a_stream_that_outlasts_the_drain_gets_an_error_event_and_is_recorded() {
    let provider = streaming(ProviderConnection::wait_for_hang_up);
    let mut gateway = Gateway::with_provider(&provider, "server: {drain_seconds: 0.2}");
    let mut stream = gateway.chat_stream("gpt-4o").open();
    gateway.stop();
    stream.read_to_end().unwrap();
    assert_has(&stream.text(), "shutting down");
    assert_has(&gateway.log(), "status=503");
}
