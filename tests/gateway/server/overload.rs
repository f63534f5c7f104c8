//! A gateway that may open only 200 files, which is room for 60 requests and 76 connections.

use std::io::Write;

use crate::support::*;

const MOST_REQUESTS: usize = 60;

/// Holds a stream open until the gateway hangs up.
fn patient() -> Provider {
    Provider::new(|seen, wire| {
        if seen.json()["stream"] != true {
            return wire.completion();
        }
        wire.start_stream();
        wire.delta("begun");
        wire.wait_for_hang_up();
    })
}

fn cramped(config: &str) -> Gateway {
    Sandbox::new()
        .ulimit("-n 200")
        .start(format!("{config}\nserver: {{workers: 2}}"))
}

#[test]
fn requests_that_there_are_no_descriptors_for_get_503_until_others_end() {
    let provider = patient();
    let gateway = cramped(&Gateway::metered_config(&provider, ""));
    gateway.logged("open files for 60 requests");
    let key = gateway.mint(budget(1000.0, json!({})));
    let stream = gateway.ask(&key, json!({"stream": true, "max_tokens": 9}));
    let open = Vec::from_iter((0..MOST_REQUESTS).map(|_| stream.open()));
    assert!(open.iter().all(|answer| answer.status == 200));

    for _ in 0..100 {
        let answer = stream.send();
        assert_eq!(answer.header("retry-after"), Some("1"));
        answer.refusal(503, "overloaded");
    }
    gateway.get("/health").expect(200);
    gateway.mint(json!({}));
    assert_eq!(provider.seen().len(), MOST_REQUESTS);

    drop(open);
    gateway.settle();
    gateway.call(&key).expect(200);
}

#[test]
fn idle_and_slow_connections_make_way_and_an_open_stream_stays() {
    let provider = patient();
    let timeouts = "timeouts: {header_seconds: 600, stall_seconds: 600}";
    let config =
        Gateway::config_for(&provider, "") + &format!("server: {{workers: 2, {timeouts}}}");
    let gateway = Sandbox::new().ulimit("-n 200").start(config);
    let _stream = gateway.chat_stream(MODEL).open();

    let request = gateway.chat(MODEL);
    let whole = request.bytes();
    // Nothing, half a head, all but a body's last byte, and a request that is answered.
    let lengths = [0, 20, whole.len() - 1, whole.len()];
    let idlers = lengths.iter().cycle().take(300).map(|&length| {
        let mut socket = request.connect();
        socket.write_all(&whole[..length]).unwrap();
        socket
    });
    let _idlers = Vec::from_iter(idlers);

    request.send().expect(200);
    eventually("only the stream was left", || {
        gateway.metric("requests_inflight", &[]) == 1.0
    });
}

#[test]
fn idle_connections_to_providers_give_up_their_descriptors() {
    let providers = [(); 5].map(|()| {
        let crowd = std::sync::Barrier::new(50);
        Provider::new(move |_, wire| {
            crowd.wait();
            wire.completion();
        })
    });
    let entry = |(n, it): (usize, &Provider)| format!("p{n}: {}", it.entry("type: openai"));
    let entries = Vec::from_iter(providers.iter().enumerate().map(entry)).join(", ");
    let gateway = cramped(&format!("providers: {{{entries}}}"));
    for n in 0..providers.len() {
        let request = gateway.chat(&format!("p{n}/m"));
        for socket in Vec::from_iter((0..50).map(|_| request.start())) {
            Answer::read(socket).expect(200);
        }
    }
}

#[test]
#[cfg(target_os = "linux")]
fn descriptors_that_run_out_all_the_same_are_not_blamed_on_the_provider() {
    let gateway = Gateway::metered(&Provider::plain());
    let key = gateway.mint(budget(1.0, json!({})));
    let (request, pid) = (gateway.ask(&key, json!({})), gateway.process.id() as i32);
    let mut socket = request.connect();
    // It is answered later than the socket is accepted.
    gateway.get("/health").expect(200);

    let (open_files, mut usual) = (rlimit::Resource::NOFILE, (0, 0));
    rlimit::prlimit(pid, open_files, None, Some((&mut usual.0, &mut usual.1))).unwrap();
    rlimit::prlimit(pid, open_files, Some((3, usual.1)), None).unwrap();
    socket.write_all(&request.bytes()).unwrap();
    assert_eq!(Answer::read(socket).status, 503);
    let waiting = request.start();
    gateway.logged("can't accept a connection");

    rlimit::prlimit(pid, open_files, Some(usual), None).unwrap();
    Answer::read(waiting).expect(200);
    assert_eq!(gateway.spent(&key), COMPLETION);
    assert_eq!(gateway.metric("provider_errors_total", &[]), 0.0);
}
