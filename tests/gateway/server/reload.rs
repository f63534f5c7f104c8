use std::fs;
use std::io::Write;
use std::os::unix::fs::symlink;
use std::time::Duration;

use crate::pipeline::streams::streaming;
use crate::support::*;

fn config(rules: &str) -> String {
    format!("providers: {{echo: {{}}}}\n{}", api_keys_section(rules))
}

#[test]
fn saving_renaming_or_swapping_a_link_reloads_and_resets_no_counter() {
    let sandbox = Sandbox::new()
        .file("one/c.yaml", config(""))
        .file("two/c.yaml", config("enabled: no"));
    symlink("one", sandbox.path("data")).unwrap();
    symlink("data/c.yaml", sandbox.path("config.yaml")).unwrap();
    let gateway = sandbox.start_with(&["run", "--address", "127.0.0.1:0"]);
    let mut served = 0.0;
    let mut wait_for = |status| {
        eventually("the change was in force", || {
            let response = gateway.chat("echo").send();
            served += f64::from(response.status == 200);
            response.status == status
        });
    };

    sandbox.write("config.yaml", config("allowed_models: []"));
    wait_for(403);
    sandbox.write("new", config(""));
    fs::rename(sandbox.path("new"), sandbox.path("one/c.yaml")).unwrap();
    wait_for(200);
    symlink("two", sandbox.path("new")).unwrap();
    fs::rename(sandbox.path("new"), sandbox.path("data")).unwrap();
    wait_for(401);

    assert_eq!(gateway.metric("requests_total", &[]), served);
    assert_eq!(gateway.metric("config_reloads_total", &["success"]), 3.0);
}

#[test]
fn a_half_written_file_is_never_in_force() {
    let start =
        format!("providers: {{echo: {{}}}}\napi_keys:\n  keys:\n  - name: a\n    key: {KEY}\n");
    let restriction = "    allowed_models: []\n";
    let gateway = Gateway::start(format!("{start}{restriction}"));
    let mut file = fs::File::create(gateway.sandbox.path("config.yaml")).unwrap();
    file.write_all(start.as_bytes()).unwrap();
    std::thread::sleep(Duration::from_millis(300));
    file.write_all(restriction.as_bytes()).unwrap();
    eventually("it was reloaded", || {
        gateway.chat("echo").send().expect(403);
        gateway.metric("config_reloads_total", &[]) > 0.0
    });
}

#[test]
fn a_config_that_is_invalid_or_needs_a_restart_is_logged_and_counted_and_not_applied() {
    let gateway = Gateway::start(config(""));
    let restrictive = config("allowed_models: []");
    let cases = [
        (config("allowed_model: []"), "did you mean `allowed_models`"),
        ("a: [".into(), "not valid YAML"),
        (String::new(), "turning authentication off needs a restart"),
        (
            restrictive.clone() + "metrics: {listen: '127.0.0.1:0'}",
            "`metrics.listen` needs a restart",
        ),
        (
            restrictive + "server: {workers: 77}",
            "`server.workers` needs a restart",
        ),
    ];
    for (bad, message) in &cases {
        gateway.reload(bad);
        gateway.logged(message);
        gateway.chat("echo").send().expect(200);
        gateway.chat("echo").key("wrong").send().expect(401);
    }
    assert_eq!(
        gateway.metric("config_reloads_total", &["failure"]),
        cases.len() as f64
    );
}

#[test]
fn a_stream_outlives_reloads_until_its_key_is_disabled_or_removed() {
    let provider = streaming(ProviderConnection::wait_for_hang_up);
    let with_rules = |rules| Gateway::config_for(&provider, rules);
    for (revoking, code) in [
        (with_rules("enabled: false"), "key_disabled"),
        (
            with_rules("").replace(KEY, "another-key"),
            "invalid_api_key",
        ),
    ] {
        let gateway = Gateway::start(with_rules(""));
        let mut stream = gateway.chat_stream("gpt-4o").open();
        gateway.reload(&with_rules("denied_models: o3"));
        assert_eq!(gateway.metric("requests_inflight", &[]), 1.0);
        gateway.reload(&revoking);
        stream.read_to_end().unwrap();
        assert_eq!(stream.events().pop().unwrap()["error"]["code"], code);
    }
}

#[test]
fn a_slow_body_is_checked_against_the_rules_in_force_when_it_arrives() {
    for (rules, status, code) in [
        ("allowed_models: []", 403, "model_not_allowed"),
        ("enabled: false", 401, "key_disabled"),
        ("allowed_endpoints: [models]", 403, "endpoint_not_allowed"),
    ] {
        let gateway = Gateway::start(config(""));
        let request = gateway.chat("echo").header("expect", "100-continue");
        let bytes = request.bytes();
        let (start, end) = bytes.split_at(bytes.len() - 1);
        let mut socket = request.connect();
        socket.write_all(start).unwrap();
        // The 100 shows that the gateway has admitted the request under the old rules.
        Response::read(socket.try_clone().unwrap()).expect(100);
        gateway.reload(&config(rules));
        socket.write_all(end).unwrap();
        let mut response = Response::read(socket);
        response.read_to_end().unwrap();
        response.expect_error(status, code);
    }
}
