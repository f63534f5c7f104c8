use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread;

use crate::pipeline::failover::dead_url;
use crate::support::*;

/// `local`, with an endpoint `gpu-N` for each URL and its further fields.
fn config(endpoints: &[(&str, &str)]) -> String {
    let line = |(number, (url, more)): (usize, &(&str, &str))| {
        format!("      - {{name: gpu-{number}, base_url: '{url}', {more}}}\n")
    };
    let lines: String = (1..).zip(endpoints).map(line).collect();
    let check = "health_check: {interval_seconds: 0.1}";
    format!("providers:\n  local:\n    {check}\n    endpoints:\n{lines}") + &api_keys_section("")
}

fn health(gateway: &Gateway, name: &str) -> f64 {
    gateway.metric("endpoint_healthy", &[&format!("{{endpoint=\"{name}\"}}")])
}

#[test]
fn endpoints_share_the_load_by_weight_and_each_gets_only_its_own_key() {
    let (one, two) = (Provider::plain(), Provider::plain());
    let gateway = Gateway::start(config(&[
        (&one.url, "weight: 3"),
        (&two.url, "api_key: second"),
    ]));
    for _ in 0..20 {
        gateway.chat("llama3").send().expect(200);
    }
    assert_eq!((one.requests().len(), two.requests().len()), (15, 5));
    assert_eq!(one.last().header("authorization"), None);
    assert_eq!(two.last().header("authorization"), Some("Bearer second"));
}

#[test]
fn an_organization_without_the_systems_credentials_gets_only_the_endpoints_that_need_no_key() {
    let (open, keyed) = (Provider::plain(), Provider::plain());
    let gateway = Gateway::start(
        config(&[(&open.url, ""), (&keyed.url, "api_key: second")]) + &admin_section(),
    );
    let key = gateway.admin().new_organization("other").1.mint(json!({}));
    for _ in 0..4 {
        gateway.chat("llama3").key(&key.secret).send().expect(200);
    }
    assert_eq!((open.requests().len(), keyed.requests().len()), (4, 0));
}

#[test]
fn a_request_goes_only_where_its_model_is_listed_including_in_an_old_ollamas_tags() {
    let one = Provider::plain().with_models(&["llama3"]);
    let ollama = Provider::serve(None, |received, connection| match received.path() {
        "/api/tags" => connection.json(200, &json!({"models": [{"name": "gpt-oss:latest"}]})),
        "/v1/models" => connection.json(404, &json!({})),
        _ => connection.completion(),
    });
    let gateway = Gateway::start(config(&[(&one.url, ""), (&ollama.url, "")]));
    let posts = |it: &Provider| {
        it.requests()
            .iter()
            .filter(|it| !it.body.is_empty())
            .count()
    };
    for (model, expected) in [
        ("llama3", (4, 0)),
        ("gpt-oss", (4, 4)),
        ("unlisted", (6, 6)),
    ] {
        for _ in 0..4 {
            gateway.chat(model).send().expect(200);
        }
        assert_eq!((posts(&one), posts(&ollama)), expected, "{model}");
    }
    let list = gateway.get("/v1/models").text();
    assert_has(&list, "llama3");
    assert_has(&list, "gpt-oss:latest");
}

#[test]
fn the_endpoint_with_fewer_requests_in_flight_is_preferred() {
    let mocks = ProviderSet::new(2);
    let [one, two] = [0, 1].map(|index| mocks.providers[index].url.as_str());
    let gateway = Gateway::start(config(&[(one, ""), (two, "")]));
    mocks.set(&[Behaviour::Silent]);
    let _waiting = gateway.chat("m").start();
    eventually("it was sent", || mocks.take_calls() == ["a/m"]);
    for _ in 0..5 {
        gateway.chat("m").send().expect(200);
    }
    assert_eq!(mocks.take_calls(), ["b/m"; 5]);
}

#[test]
fn an_endpoint_that_fails_its_check_gets_no_request_unless_there_is_no_other() {
    let failing = Provider::serve(None, |received, connection| {
        match received.body.is_empty() {
            true => connection.json(503, &json!({})),
            false => connection.completion(),
        }
    });
    let healthy = Provider::plain();
    let gateway = Gateway::start(config(&[(&failing.url, ""), (&healthy.url, "")]));
    for _ in 0..4 {
        gateway.chat("m").send().expect(200);
    }
    assert_eq!(healthy.requests().len(), 4);
    assert_eq!(
        [health(&gateway, "gpu-1"), health(&gateway, "gpu-2")],
        [0.0, 1.0]
    );
    gateway.logged("the endpoint `gpu-1` of `local` failed its check");

    gateway.reload(&config(&[(&failing.url, "")]));
    gateway.chat("m").send().expect(200);
    assert_lacks(&gateway.get("/metrics").text(), "gpu-2");
}

/// The endpoints are real processes, so that one can be killed: gateways that serve `echo`.
#[test]
fn under_load_no_request_fails_when_an_endpoint_is_killed_and_it_is_used_again_when_it_returns() {
    let start_at = |url: &str| {
        let sandbox = Sandbox::new().file("config.yaml", "providers: {echo: {}}");
        sandbox.start_with(&["run", "--address", url.trim_start_matches("http://")])
    };
    let urls = [dead_url(), dead_url()];
    let (_survivor, victim) = (start_at(&urls[0]), start_at(&urls[1]));
    let gateway = Gateway::start(config(&[(&urls[0], ""), (&urls[1], "")]));
    let (is_over, served) = (AtomicBool::new(false), AtomicUsize::new(0));
    let requests = [gateway.chat("echo"), gateway.chat_stream("echo")];
    thread::scope(|scope| {
        let clients = requests.iter().cycle().take(8).map(|request| {
            scope.spawn(|| {
                for _ in (0..20_000).take_while(|_| !is_over.load(SeqCst)) {
                    assert_has(&request.send().expect(200).text(), "there");
                    served.fetch_add(1, SeqCst);
                }
            })
        });
        let clients: Vec<_> = clients.collect();
        eventually("both served", || {
            victim.metric("requests_total", &[]) > 20.0
        });
        drop(victim);
        let before = served.load(SeqCst);
        eventually("the load went on", || served.load(SeqCst) > before + 100);
        eventually("it was seen to be down", || {
            health(&gateway, "gpu-2") == 0.0
        });
        let returned = start_at(&urls[1]);
        eventually("it served again", || {
            returned.metric("requests_total", &[]) > 20.0
        });
        assert_eq!(health(&gateway, "gpu-2"), 1.0);
        is_over.store(true, SeqCst);
        clients
            .into_iter()
            .for_each(|client| client.join().unwrap());
    });
}
