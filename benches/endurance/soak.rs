//! Mixed traffic for a long time, after which nothing has leaked and the books are right.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::support::*;
use crate::traffic::{self, BROKEN_OFF, Served};

const CLIENTS: usize = 16;
/// Each request has a connection of its own, and this leaves them enough ports.
const PAUSE: Duration = Duration::from_millis(40);
const SLOTS: usize = 2 * CLIENTS;
const ALLOWANCE: usize = 32 << 20;

pub fn run(length: Duration) {
    let served = Arc::<Served>::default();
    let providers = [false, true].map(|is_flaky| traffic::provider(served.clone(), is_flaky));
    let gateway = Gateway::start(config(&providers, 0));
    let limits = json!({"limits": {"maxConcurrent": SLOTS, "tokensPerMinute": 1_000_000_000}});
    let key = gateway.mint(with(budget(1e6, json!({})), limits));

    let (since, mut samples) = (Instant::now(), Vec::new());
    thread::scope(|scope| {
        let (gateway, key) = (&gateway, &key);
        let client = |seed| {
            scope.spawn(move || {
                let mut random = StdRng::seed_from_u64(seed as u64);
                while since.elapsed() < length {
                    traffic::visit(gateway, key, &mut random);
                    sleep(PAUSE);
                }
            });
        };
        (0..CLIENTS).for_each(client);
        for turn in (1..).take_while(|_| since.elapsed() < length) {
            // The names come round again, since each gets metrics of its own.
            traffic::live_a_keys_life(gateway, &format!("passing-{}", turn % 10));
            gateway.reload(&config(&providers, turn));
            providers.iter().for_each(Provider::forget);
            sleep(Duration::from_secs(1));
            samples.push([gateway.resident_mib(), gateway.open_files() as f64]);
        }
    });

    let requests = gateway.metric("requests_total", &[]);
    println!(
        "\n{requests} requests, and {} reloads and keys, in {length:?}.",
        samples.len()
    );
    assert_levels_off(&samples);
    assert_ledger_is_what_was_served(&gateway, &served);
    assert_nothing_is_reserved(&gateway, &key);
    assert_eq!(
        gateway.metric("config_reloads_total", &["success"]),
        samples.len() as f64
    );
    assert_lacks(&gateway.log(), "panicked");
}

fn config([steady, flaky]: &[Provider; 2], turn: usize) -> String {
    let steady = steady.entry("dialects: [chat]");
    // A change to a provider gives it new connections.
    let flaky = flaky.entry(&format!(
        "type: openai, models: [], timeouts: {{first_byte_seconds: 2, idle_seconds: {}}}",
        60 + turn % 2
    ));
    format!(
        "providers: {{openai: {steady}, flaky: {flaky}}}
models: [{{name: steady, targets: [{{provider: flaky, model: {MODEL}}}], fallbacks: [{MODEL}]}}]
prices: [{{model: 'gpt-*', input: 1, output: 10}}]
server: {{max_buffered_bytes: {ALLOWANCE}}}
{}{}",
        alice(&format!("limits: {{max_concurrent: {}}}", turn + 1)),
        root()
    )
}

/// The first quarter warms up. The last must be no higher than the second, but for noise.
fn assert_levels_off(samples: &[[f64; 2]]) {
    assert!(samples.len() >= 12, "too few samples to compare quarters");
    for (index, (what, noise)) in [("MiB of memory", 4.0), ("open files", 10.0)]
        .into_iter()
        .enumerate()
    {
        let quarters = samples.chunks(samples.len().div_ceil(4));
        let mean = |it: &[[f64; 2]]| it.iter().map(|it| it[index]).sum::<f64>() / it.len() as f64;
        let means = Vec::from_iter(quarters.map(mean));
        println!("By quarter, {means:.1?} {what}.");
        assert!(
            means[3] <= means[1] + noise,
            "{what}: it has not levelled off"
        );
    }
}

fn assert_ledger_is_what_was_served(gateway: &Gateway, served: &Served) {
    let (whole, broken_off) = (served.whole.load(SeqCst), served.broken_off.load(SeqCst));
    assert!(
        whole > 0 && broken_off > 0,
        "the providers served too little to check"
    );
    let rows = gateway.report("usage?groupBy=model");
    let of = |model: &str| rows.iter().find(|row| row["model"] == model).unwrap();
    assert_includes(
        of(MODEL),
        json!({"inputTokens": 11 * whole, "outputTokens": 7 * whole}),
    );
    assert_eq!(nanos(&of(MODEL)["costUsd"]), whole * COMPLETION);
    assert_eq!(of(BROKEN_OFF)["requests"], broken_off);
    println!(
        "The ledger has the {whole} whole answers, and the {broken_off} that were broken off."
    );
}

fn assert_nothing_is_reserved(gateway: &Gateway, key: &Key) {
    assert_eq!(gateway.standing(key)["budgets"][0]["reserved"], 0.0);
    let request = gateway.chat("nowhere");
    let all_of_the_allowance = format!("{{}}{}", " ".repeat(ALLOWANCE - 2));
    request.body(all_of_the_allowance).send().expect(400);
    let endless = gateway.ask(
        key,
        json!({"model": BROKEN_OFF, "user": "endless", "stream": true}),
    );
    let _in_every_slot = Vec::from_iter((0..SLOTS).map(|_| endless.open().expect(200)));
    endless.send().expect(429);
}
