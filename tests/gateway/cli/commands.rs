use std::os::unix::fs::PermissionsExt;

use crate::support::*;

fn is_secret(text: &str, prefix: &str) -> bool {
    let is_hex = |digits: &str| {
        digits
            .bytes()
            .all(|b| matches!(b, b'0'..=b'9' | b'a'..=b'f'))
    };
    (text.strip_prefix(prefix)).is_some_and(|digits| digits.len() == 64 && is_hex(digits))
}

#[test]
fn a_first_run_writes_a_config_and_prints_a_curl_line_that_works() {
    let ollama = Provider::plain();
    let sandbox = Sandbox::new().env("OLLAMA_HOST", &ollama.address.to_string());
    let gateway = sandbox.start_with(&["run", "--address", "127.0.0.1:0"]);
    eventually("the line was printed", || {
        sandbox.read("stdout").contains("curl")
    });
    let stdout = sandbox.read("stdout");
    let line = stdout.lines().find(|line| line.contains("curl")).unwrap();
    let [command, authorization, _, _, _, body, _] = line.split('\'').collect::<Vec<_>>()[..]
    else {
        panic!("{line}");
    };
    assert_has(
        command,
        &format!("http://{}/v1/chat/completions", gateway.address),
    );
    let key = authorization
        .strip_prefix("Authorization: Bearer ")
        .unwrap();
    assert_has(
        &gateway
            .chat("")
            .key(key)
            .body(body)
            .send()
            .expect(200)
            .text(),
        "Hello",
    );
    gateway.chat("llama3").key(key).send().expect(200);
    gateway.chat("echo").send().expect(401);
    assert_lacks(&gateway.log(), key);
}

#[test]
fn init_writes_a_private_config_with_the_providers_of_the_environment_and_replaces_none() {
    let sandbox = Sandbox::new()
        .env("GROQ_API_KEY", PROVIDER_KEY)
        .env("OPENAI_API_KEY", KEY)
        .env("XAI_API_KEY", "");
    let stdout = sandbox.run(&["init", "gw.yaml"]).expect(0).stdout;
    let config = sandbox.read("gw.yaml");
    assert_has(
        &config,
        stdout
            .split_whitespace()
            .find(|word| is_secret(word, "sk-gw-"))
            .unwrap(),
    );
    assert!(config.split('"').any(|value| is_secret(value, "gw-admin-")));
    assert_has(&config, "127.0.0.1:8080");
    assert_has(&config, "${GROQ_API_KEY}");
    assert_lacks(&config, PROVIDER_KEY);
    assert_eq!(
        sandbox
            .path("gw.yaml")
            .metadata()
            .unwrap()
            .permissions()
            .mode()
            & 0o777,
        0o600
    );
    let checked = sandbox.run(&["check", "gw.yaml"]).expect(0);
    assert_has(&checked.stdout, "Providers: groq, local, echo.");
    assert_eq!(checked.stderr, "");

    assert_has(
        &sandbox.run(&["init", "gw.yaml"]).expect(1).stderr,
        "exists already",
    );
    assert_eq!(sandbox.read("gw.yaml"), config);
}

#[test]
fn a_named_config_that_is_missing_is_an_error_and_nothing_is_written() {
    let sandbox = Sandbox::new();
    assert_has(
        &sandbox.run(&["run", "config.yaml"]).expect(1).stderr,
        "can't read config.yaml",
    );
    let named = sandbox.clone().env("LLM_GATEWAY_CONFIG", "other.yaml");
    assert_has(
        &named.run(&["run"]).expect(1).stderr,
        "can't read other.yaml",
    );
    sandbox.run(&["check"]).expect(1);
    assert_eq!(std::fs::read_dir(sandbox.path("")).unwrap().count(), 0);
}

#[test]
fn genkey_prints_one_fresh_line_or_also_an_entry_that_works() {
    let sandbox = Sandbox::new();
    let line = |arguments: &[&str]| sandbox.run(arguments).expect(0).stdout;
    assert!(is_secret(
        line(&["genkey"]).strip_suffix('\n').unwrap(),
        "sk-gw-"
    ));
    assert!(is_secret(
        line(&["genkey", "--admin"]).trim_end(),
        "gw-admin-"
    ));
    assert_ne!(line(&["genkey"]), line(&["genkey"]));

    let name = "a: \"${b}\" #";
    let output = line(&["genkey", "--name", name]);
    let (key, entry) = output.split_once('\n').unwrap();
    assert_lacks(entry, key);
    let gateway = Gateway::start(format!("api_keys:\n  keys:{entry}"));
    assert_eq!(
        gateway.request("GET", "/v1/key").key(key).send().json()["name"],
        name
    );
}

#[test]
fn health_exits_with_0_only_for_a_gateway_that_is_ready() {
    let gateway = Gateway::start(alice(""));
    let url = format!("http://{}/v1/", gateway.address);
    Sandbox::new()
        .env("LLM_GATEWAY_URL", &url)
        .run(&["health"])
        .expect(0);
    let broken = Provider::serve(None, |_, wire| wire.hang_up());
    let ran = Sandbox::new().run(&["health", "--url", &broken.url]);
    assert_has(&ran.expect(1).stderr, "is not ready");
}

#[test]
fn an_address_in_use_is_one_clear_error() {
    let taken = Provider::plain().address.to_string();
    let ran = Sandbox::new()
        .file("config.yaml", alice(""))
        .run(&["run", "--address", &taken]);
    assert_has(&ran.expect(1).stderr, &format!("can't listen on {taken}"));

    // A first run that showed no key leaves no config, so that the next one does.
    let sandbox = Sandbox::new().env("OLLAMA_HOST", &taken);
    sandbox.run(&["run", "--address", &taken]).expect(1);
    assert!(!sandbox.path("config.yaml").exists());
}

#[test]
fn version_and_completions_print_and_wrong_usage_exits_with_2() {
    let sandbox = Sandbox::new();
    for spelling in ["version", "--version"] {
        let version = format!("llm-gateway {}\n", env!("CARGO_PKG_VERSION"));
        assert_eq!(sandbox.run(&[spelling]).expect(0).stdout, version);
    }
    assert_has(
        &sandbox.run(&["completions", "bash"]).expect(0).stdout,
        "genkey",
    );
    for wrong in [
        &[][..],
        &["nonsense"],
        &["completions", "x"],
        &["run", "--address", "x"],
    ] {
        sandbox.run(wrong).expect(2);
    }
}
