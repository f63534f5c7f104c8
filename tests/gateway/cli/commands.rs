//! `run`, `init`, `genkey`, `health` and the other commands that need no admin token.

use std::fs::File;
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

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
    let sandbox = Sandbox::new()
        .sqlite()
        .env("OLLAMA_HOST", &ollama.address.to_string());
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
fn init_writes_a_private_config_with_the_environments_providers_and_never_overwrites() {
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
fn genkey_prints_a_new_key_and_with_a_name_a_working_config_entry() {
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
    let gateway = Gateway::start(api_keys_section(""));
    let url = format!("http://{}/v1/", gateway.address);
    Sandbox::new()
        .env("LLM_GATEWAY_URL", &url)
        .run(&["health"])
        .expect(0);
    let broken = Provider::serve(None, |_, connection| connection.hang_up());
    let output = Sandbox::new().run(&["health", "--url", &broken.url]);
    assert_has(&output.expect(1).stderr, "is not ready");
}

#[test]
fn an_address_in_use_is_one_clear_error() {
    let taken = Provider::plain().address.to_string();
    let output = Sandbox::new()
        .file("config.yaml", api_keys_section(""))
        .run(&["run", "--address", &taken]);
    assert_has(
        &output.expect(1).stderr,
        &format!("can't listen on {taken}"),
    );

    // A first run that fails before printing its key removes the config, so the next run prints
    // one.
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

#[test]
fn a_key_on_stdin_and_a_ca_file_may_have_a_byte_order_mark() {
    let authority = Authority::new();
    let encodings: [fn(&str) -> Vec<u8>; 4] = [
        |text| text.into(),
        |text| format!("\u{FEFF}{text}").into(),
        |text| utf16(text, u16::to_le_bytes),
        |text| utf16(text, u16::to_be_bytes),
    ];
    for encode in encodings {
        // The audit sends the given key only after a wrong one is rejected.
        let provider = Provider::serve(Some(authority.server()), |_, connection| {
            connection.json(401, &json!({}))
        });
        let sandbox = Sandbox::new()
            .file("root.pem", encode(&authority.root_pem))
            .file("key", encode(&format!("{PROVIDER_KEY}\r\nignored\r\n")));
        let stderr = audit_with_key_file(&sandbox, &provider);
        let bearer = format!("Bearer {PROVIDER_KEY}");
        let has_key =
            |received: &RecordedRequest| received.header("authorization") == Some(&*bearer);
        assert!(provider.requests().iter().any(has_key), "{stderr}");
    }
}

#[test]
fn a_key_on_stdin_or_a_ca_file_that_is_not_text_is_a_clear_error() {
    let (authority, provider) = (Authority::new(), Provider::plain());
    for (file, content, error) in [
        ("key", b"caf\xE9\n", "stdin is not text"),
        ("root.pem", b"caf\x00\n", "root.pem is not text"),
        // A PEM file's comments may be in any encoding.
        ("root.pem", b"caf\xE9\n", "root.pem holds no certificate"),
    ] {
        let sandbox = Sandbox::new()
            .file("root.pem", &authority.root_pem)
            .file("key", PROVIDER_KEY)
            .file(file, content);
        assert_has(&audit_with_key_file(&sandbox, &provider), error);
    }
    assert!(provider.requests().is_empty());
}

/// Runs `providers audit` with the sandbox's `root.pem`, and its file `key` as stdin. Returns
/// stderr.
fn audit_with_key_file(sandbox: &Sandbox, provider: &Provider) -> String {
    let mut command = sandbox.command(&["providers", "audit", "--ca-file", "root.pem"]);
    command
        .args(["--base-url", &provider.url])
        .stdin(File::open(sandbox.path("key")).unwrap())
        .stderr(Stdio::piped());
    String::from_utf8(command.output().unwrap().stderr).unwrap()
}

/// Encodes `text` as UTF-16 with a byte order mark.
pub fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    let marked = format!("\u{FEFF}{text}");
    marked.encode_utf16().flat_map(to_bytes).collect()
}
