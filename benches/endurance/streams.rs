//! Holds 9,000 streams open at once, and then finishes each.

use std::sync::{Arc, Barrier};

use crate::support::*;

const STREAMS: usize = 9000;

pub fn run() {
    let needed = 20_000;
    let allowed = rlimit::increase_nofile_limit(needed).unwrap();
    assert!(
        allowed >= needed,
        "{needed} open files are needed; raise `ulimit -Hn`"
    );

    let all_are_open = Arc::new(Barrier::new(STREAMS + 1));
    let provider = Provider::new({
        let all_are_open = all_are_open.clone();
        move |_, connection| {
            connection.start_stream();
            connection.delta("first");
            all_are_open.wait();
            connection.delta("second");
            connection.finish_chat();
        }
    });
    let gateway = Gateway::with_prices(&provider);
    let key = gateway.mint(budget(1000.0, json!({})));
    let request = gateway.chat_as(&key, json!({"stream": true, "max_tokens": 9}));
    let open = |_| {
        let mut stream = request.open().expect(200);
        stream.read_until("first");
        stream
    };
    let streams = Vec::from_iter((0..STREAMS).map(open));
    assert_eq!(gateway.metric("requests_inflight", &[]), STREAMS as f64);
    let (memory, files) = (gateway.resident_mib(), gateway.open_files());

    all_are_open.wait();
    for mut stream in streams {
        stream.read_to_end().unwrap();
        assert_has(&stream.text(), "second");
        assert_has(&stream.text(), "[DONE]");
    }
    assert_eq!(gateway.spent(&key), STREAMS as u64 * COMPLETION_COST);
    println!("\n{STREAMS} streams took {memory:.0} MiB and {files} open files; all completed.");
}
