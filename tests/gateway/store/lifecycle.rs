use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use sqlx::{Connection, SqliteConnection};

use crate::api::model_credentials::{CREDENTIALS, system_credential};
use crate::api::provider_keys::{PROVIDER_KEYS, STORED_KEY, key_checking_provider, openai_key};
use crate::support::*;

pub const DATABASE: &str = "llm-gateway-data/gateway.db";
pub const MASTER_KEY: &str = "llm-gateway-data/master.key";
const LOG: &str = "llm-gateway-data/gateway.db-wal";
pub const RUN: [&str; 3] = ["run", "--address", "127.0.0.1:0"];

/// A stopped gateway's folder, whose store holds [`STORED_KEY`] for `provider`.
pub fn sandbox_with_store(provider: &Provider, more: &str) -> Sandbox {
    let mut gateway = Sandbox::new()
        .sqlite()
        .start(Gateway::config_for(provider, "") + &(admin_section() + more));
    gateway.admin().create(PROVIDER_KEYS, openai_key(json!({})));
    gateway.stop();
    gateway.sandbox.clone()
}

#[track_caller]
pub fn assert_serves(sandbox: &Sandbox, provider: &Provider) {
    let mut gateway = sandbox.start_again();
    gateway.chat("gpt-4o").send().expect(200);
    assert_has(provider.last().header("authorization").unwrap(), STORED_KEY);
    gateway.stop();
}

/// Another program's connection to the store.
pub struct ExternalConnection(tokio::runtime::Runtime, Option<SqliteConnection>);

impl ExternalConnection {
    pub fn run(sandbox: &Sandbox, sql: &str) -> Self {
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let url = format!("sqlite:{}", sandbox.path(DATABASE).display());
        let mut connection = runtime.block_on(SqliteConnection::connect(&url)).unwrap();
        runtime
            .block_on(sqlx::raw_sql(sqlx::AssertSqlSafe(sql)).execute(&mut connection))
            .unwrap();
        Self(runtime, Some(connection))
    }
}

impl Drop for ExternalConnection {
    fn drop(&mut self) {
        self.0.block_on(self.1.take().unwrap().close()).unwrap();
    }
}

#[test]
fn an_acknowledged_write_survives_sigkill_in_private_files() {
    let provider = Provider::plain();
    let gateway = Sandbox::new()
        .sqlite()
        .start(Gateway::config_for(&provider, "") + &admin_section());
    let key = gateway.admin().create(PROVIDER_KEYS, openai_key(json!({})));
    let sandbox = gateway.sandbox.clone();
    drop(gateway);

    let files = Vec::from_iter(fs::read_dir(sandbox.path("llm-gateway-data")).unwrap());
    // The database, its write-ahead log and the master key, at least.
    assert!(files.len() >= 3, "{files:?}");
    for file in files {
        assert_eq!(
            file.unwrap().metadata().unwrap().permissions().mode() & 0o777,
            0o600
        );
    }
    assert_eq!(
        sandbox.start_again().admin().get(&key.path).data(),
        key.data
    );
    assert_serves(&sandbox, &provider);
    assert!(sandbox.start_again().admin().get(&key.path).data()["lastUsedAt"].is_string());
}

#[test]
fn no_secret_of_any_kind_is_in_a_response_log_metric_audit_row_or_file() {
    let provider = Provider::serve(None, |received, connection| {
        connection.json(400, &json!({"error": format!("{:?}", received.head)}))
    });
    let master_key = "ca".repeat(32);
    let config = Gateway::config_for(&provider, "")
        + &admin_section()
        + &format!("store: {{master_key: {master_key}}}");
    let mut gateway = Sandbox::new()
        .sqlite()
        .env("RUST_LOG", "trace")
        .start(config);
    let admin = gateway.admin();
    let token = admin.new_token(json!({"name": "second"})).token;
    let secrets = json!({
        "apiKey": "canary-api-key",
        "serviceAccountJson": json!({"client_email": "canary", "private_key": "canary", "token_uri": provider.url}).to_string(),
        "customHeaders": {"x-token": "canary-header"},
        "baseUrl": provider.url,
    });
    let mut texts = Vec::new();
    for slug in ["openai", "gemini", "vertexai"] {
        let mut secrets = secrets.clone();
        if slug == "openai" {
            secrets["serviceAccountJson"].take();
        }
        let credential = admin.create(CREDENTIALS, system_credential(slug, secrets.clone()));
        texts.push(credential.data.to_string());
        texts.push(
            admin
                .put(&credential.path, secrets.clone())
                .expect(200)
                .text(),
        );
        for path in [
            format!("{}/validate", credential.path),
            format!("{PROVIDER_KEYS}/{}/test", credential.id),
        ] {
            texts.push(admin.post(&path, json!({})).expect(200).text());
        }
    }
    texts.push(gateway.chat("gpt-4o").send().expect(400).text());
    assert_eq!(provider.last().header("x-token"), Some("canary-header"));
    for path in [
        PROVIDER_KEYS,
        CREDENTIALS,
        "/api/v1/audit",
        "/api/v1/admin-tokens",
        "/metrics",
    ] {
        texts.push(admin.get(path).expect(200).text());
    }
    let files = fs::read_dir(gateway.sandbox.path("llm-gateway-data")).unwrap();
    let files = Vec::from_iter(files.map(|file| file.unwrap().path()));
    assert!(
        files.iter().any(|file| file.ends_with("gateway.db-wal")),
        "{files:?}"
    );
    for file in files {
        texts.push(String::from_utf8_lossy(&fs::read(file).unwrap()).into());
    }
    gateway.stop();
    for text in texts
        .iter()
        .chain([&gateway.log(), &gateway.sandbox.read(DATABASE)])
    {
        for secret in ["canary", TOKEN, &token, &master_key, PROVIDER_KEY] {
            assert_lacks(text, secret);
        }
    }
}

#[test]
fn a_second_process_neither_serves_nor_rekeys_but_may_back_up() {
    let provider = Provider::plain();
    let sandbox = sandbox_with_store(&provider, "");
    let gateway = sandbox.start_again();
    for command in [&RUN[..], &["store", "rekey"]] {
        assert_has(
            &sandbox.run(command).expect(1).stderr,
            "in use by another llm-gateway process",
        );
    }
    gateway.admin().new_organization("late");
    sandbox.run(&["store", "backup", "copy.db"]).expect(0);
    assert_has(
        &sandbox
            .run(&["store", "backup", "copy.db"])
            .expect(1)
            .stderr,
        "exists already",
    );

    let restored = Sandbox::new()
        .sqlite()
        .file("config.yaml", sandbox.read("config.yaml"))
        .file(
            "data/gateway.db",
            fs::read(sandbox.path("copy.db")).unwrap(),
        )
        .file("data/master.key", sandbox.read(MASTER_KEY))
        .env("LLM_GATEWAY_DATA_DIR", "data");
    assert_serves(&restored, &provider);
    assert_eq!(
        restored
            .start_again()
            .admin()
            .names("/api/v1/organizations"),
        ["late", "default"]
    );
}

#[test]
fn a_wrong_or_lost_master_key_or_a_damaged_store_stops_the_start_and_overwrites_nothing() {
    let provider = Provider::plain();
    let sandbox = sandbox_with_store(&provider, "");
    let read = |name| fs::read(sandbox.path(name)).ok();
    let database = read(DATABASE).unwrap();
    let scrambled = [&database[..8192], &vec![7; database.len() - 8192]].concat();
    for (name, content, message) in [
        (
            MASTER_KEY,
            Some("ab".repeat(32).into_bytes()),
            "is another master key",
        ),
        (MASTER_KEY, Some(b"short".to_vec()), "64 hex digits"),
        (MASTER_KEY, None, "is missing"),
        (
            DATABASE,
            Some(b"not a database".repeat(100)),
            "can't open the store",
        ),
        (DATABASE, Some(Vec::new()), "it is empty"),
        (DATABASE, Some(scrambled), "can't open the store"),
    ] {
        let good = read(name).unwrap();
        match content {
            Some(content) => sandbox.write(name, content),
            None => fs::remove_file(sandbox.path(name)).unwrap(),
        }
        let before = [read(DATABASE), read(MASTER_KEY)];
        let stderr = sandbox.run(&RUN).expect(1).stderr;
        assert_has(&stderr, message);
        assert_eq!(stderr.lines().count(), 1, "{stderr}");
        assert!(before == [read(DATABASE), read(MASTER_KEY)], "{message}");
        sandbox.write(name, good);
    }
    assert_serves(&sandbox, &provider);
}

/// Every file but SQLite's index of its log, which holds no data.
pub fn data_files(sandbox: &Sandbox) -> BTreeMap<PathBuf, Vec<u8>> {
    let files = fs::read_dir(sandbox.path("llm-gateway-data")).unwrap();
    let contents: BTreeMap<_, _> = (files.map(|file| file.unwrap().path()))
        .filter(|path| !path.ends_with("gateway.db-shm"))
        .map(|path| (path.clone(), fs::read(path).unwrap()))
        .collect();
    assert!(!contents.is_empty(), "the data directory is empty");
    contents
}

/// Asserts that both start-up and a rekey reject the store, without changing a byte of it.
#[track_caller]
fn assert_rejected_unchanged(sandbox: &Sandbox, message: &str) {
    let before = data_files(sandbox);
    for command in [&RUN[..], &["store", "rekey"]] {
        assert_has(&sandbox.run(command).expect(1).stderr, message);
        assert!(before == data_files(sandbox), "{command:?}: {message}");
    }
}

#[test]
fn a_store_that_fails_a_check_is_left_byte_for_byte_in_either_journal_mode() {
    for (damage, message) in [
        (
            "UPDATE _sqlx_migrations SET version = version + 1000",
            "newer llm-gateway",
        ),
        (
            "UPDATE settings SET value = 'other'",
            "is another master key",
        ),
        ("UPDATE secrets SET sealed = ''", "are damaged"),
        ("DROP TABLE settings", "into an empty `data_dir`"),
    ] {
        let sandbox = sandbox_with_store(&Provider::plain(), "");
        ExternalConnection::run(&sandbox, damage);
        assert_rejected_unchanged(&sandbox, message);
        // A backup has this journal mode.
        ExternalConnection::run(&sandbox, "PRAGMA journal_mode = DELETE");
        assert_rejected_unchanged(&sandbox, message);
    }
}

#[test]
fn the_log_of_a_crashed_gateway_is_kept_until_its_own_database_and_key_are_back() {
    let provider = Provider::plain();
    let gateway = Sandbox::new()
        .sqlite()
        .start(Gateway::config_for(&provider, "") + &admin_section());
    gateway.admin().create(PROVIDER_KEYS, openai_key(json!({})));
    let sandbox = gateway.sandbox.clone();
    drop(gateway);
    assert!(sandbox.path(LOG).exists());
    let rename = |from, to| fs::rename(sandbox.path(from), sandbox.path(to)).unwrap();

    rename(MASTER_KEY, "key");
    assert_rejected_unchanged(&sandbox, "is missing");
    rename(DATABASE, "database");
    let before = data_files(&sandbox);
    assert_has(
        &sandbox.run(&RUN).expect(1).stderr,
        "gateway.db-wal but no gateway.db",
    );
    assert!(before == data_files(&sandbox));

    rename("key", MASTER_KEY);
    rename("database", DATABASE);
    assert_serves(&sandbox, &provider);
}

#[test]
fn a_master_key_that_was_saved_with_a_byte_order_mark_is_read() {
    let provider = Provider::plain();
    let sandbox = sandbox_with_store(&provider, "");
    let text = format!("\u{feff}{}\r\n", sandbox.read(MASTER_KEY).trim());
    let utf16 = Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
    for bytes in [text.into_bytes(), utf16] {
        sandbox.write(MASTER_KEY, bytes);
        assert_serves(&sandbox, &provider);
    }
}

#[test]
fn a_backup_touches_no_other_file_and_leaves_no_temporary_file() {
    let sandbox = sandbox_with_store(&Provider::plain(), "").file("out/copy.db.partial", "mine");
    sandbox.run(&["store", "backup", "out/copy.db"]).expect(0);
    sandbox.write(DATABASE, "not a database".repeat(100));
    fs::rename(sandbox.path("out/copy.db"), sandbox.path("copy.db")).unwrap();
    sandbox.run(&["store", "backup", "out/copy.db"]).expect(1);
    assert_eq!(sandbox.read("out/copy.db.partial"), "mine");
    assert_eq!(fs::read_dir(sandbox.path("out")).unwrap().count(), 1);
}

#[test]
fn a_rekey_of_the_folders_own_key_gives_up_on_a_silent_pipe() {
    let provider = Provider::plain();
    let sandbox = sandbox_with_store(&provider, "");
    let output = sandbox.run_with_silent_input(&["store", "rekey"]).expect(0);
    assert_has(&output.stderr, "nothing came on stdin");
    assert_serves(&sandbox, &provider);
}

#[test]
fn a_key_test_returns_its_result_even_if_the_store_cannot_record_it() {
    let gateway = Sandbox::new()
        .sqlite()
        .start(Gateway::config_for(&key_checking_provider(), "") + &admin_section());
    let admin = gateway.admin();
    let key = admin.create(PROVIDER_KEYS, openai_key(json!({})));
    let _lock = ExternalConnection::run(&gateway.sandbox, "BEGIN EXCLUSIVE");
    let result = admin.post(&format!("{}/test", key.path), json!({})).data();
    assert_eq!(result["status"], "verified");
    gateway.logged("was not recorded");
    assert_eq!(admin.get(&key.path).data()["testResult"], Value::Null);
}

#[test]
fn a_secret_that_is_moved_to_another_record_does_not_open() {
    let mut gateway = Sandbox::new().sqlite().start(admin_section());
    for _ in 0..2 {
        gateway.admin().create(PROVIDER_KEYS, openai_key(json!({})));
    }
    gateway.stop();
    ExternalConnection::run(
        &gateway.sandbox,
        "UPDATE secrets SET sealed = (SELECT MIN(sealed) FROM secrets)",
    );
    assert_has(&gateway.sandbox.run(&RUN).expect(1).stderr, "are damaged");
}

#[test]
fn while_the_store_cannot_be_written_changes_get_503_and_traffic_goes_on() {
    let provider = Provider::plain();
    let gateway = sandbox_with_store(&provider, "").start_again();
    let lock = ExternalConnection::run(&gateway.sandbox, "BEGIN EXCLUSIVE");
    let change = || {
        gateway
            .admin()
            .post(PROVIDER_KEYS, openai_key(json!({"name": "second"})))
    };
    assert_has(
        &change().expect_error(503, "SERVICE_UNAVAILABLE"),
        "nothing was changed",
    );
    gateway.chat("gpt-4o").send().expect(200);
    assert_eq!(gateway.admin().names(PROVIDER_KEYS), ["main"]);
    drop(lock);
    change().expect(201);
}

#[test]
fn a_rekey_that_was_stopped_at_any_step_loses_nothing_and_can_be_run_again() {
    const NEXT_KEY: &str = "llm-gateway-data/master.key.next";
    let provider = Provider::plain();
    let sandbox = sandbox_with_store(&provider, "");
    let rekey = || {
        let old = sandbox.read(MASTER_KEY);
        assert_has(
            &sandbox.run(&["store", "rekey"]).expect(0).stdout,
            "1 credential",
        );
        assert_ne!(sandbox.read(MASTER_KEY), old);
        old
    };
    let stop_before_the_commit = || sandbox.write(NEXT_KEY, "ab".repeat(32));
    let stop_after_the_commit = || {
        let old = rekey();
        fs::rename(sandbox.path(MASTER_KEY), sandbox.path(NEXT_KEY)).unwrap();
        sandbox.write(MASTER_KEY, old);
    };
    for stop in [&stop_before_the_commit as &dyn Fn(), &stop_after_the_commit] {
        stop();
        assert_serves(&sandbox, &provider);
        stop();
        rekey();
        assert_serves(&sandbox, &provider);
    }
    for milliseconds in 0..30 {
        let mut command = sandbox.command(&["store", "rekey"]);
        let quiet = command
            .stdin(std::process::Stdio::null())
            .stdout(std::process::Stdio::null());
        let mut rekeying = quiet.spawn().unwrap();
        std::thread::sleep(std::time::Duration::from_millis(milliseconds));
        rekeying.kill().unwrap();
        rekeying.wait().unwrap();
    }
    rekey();
    assert_serves(&sandbox, &provider);
}

#[test]
fn a_configured_master_key_is_changed_to_one_that_is_given() {
    let (provider, old, new) = (Provider::plain(), "a1".repeat(32), "b2".repeat(32));
    let sandbox = sandbox_with_store(&provider, &format!("store: {{master_key: {old}}}"));
    assert!(!sandbox.path(MASTER_KEY).exists());
    assert_has(
        &sandbox.run(&["store", "rekey"]).expect(1).stderr,
        "LLM_GATEWAY_NEW_MASTER_KEY",
    );
    sandbox.run_with_input(&["store", "rekey"], &new).expect(0);
    sandbox
        .clone()
        .env("LLM_GATEWAY_NEW_MASTER_KEY", &new)
        .run(&["store", "rekey"])
        .expect(0);

    assert_has(
        &sandbox.run(&RUN).expect(1).stderr,
        "`store.master_key` is another master key",
    );
    sandbox.write(
        "config.yaml",
        sandbox.read("config.yaml").replace(&old, &new),
    );
    assert_serves(&sandbox, &provider);
}

#[test]
fn opening_or_moving_the_store_needs_a_restart() {
    let gateway = Sandbox::new().sqlite().start(api_keys_section(""));
    gateway.reload(&(api_keys_section("") + &admin_section()));
    gateway.logged("opening the store needs a restart");

    let gateway = Sandbox::new()
        .sqlite()
        .file("etc/c.yaml", admin_section() + "data_dir: data")
        .start_with(&["run", "etc/c.yaml", "--address", "127.0.0.1:0"]);
    assert!(gateway.sandbox.path("etc/data/gateway.db").exists());
    gateway.sandbox.write("etc/c.yaml", admin_section());
    gateway.logged("`store.master_key` needs a restart");
}

#[test]
fn the_manuals_recovery_from_a_lost_master_key_keeps_the_other_records() {
    let sandbox = sandbox_with_store(&Provider::plain(), "");
    sandbox.start_again().admin().new_organization("kept");
    sandbox.write(MASTER_KEY, "ab".repeat(32));
    let error = sandbox.run(&RUN).expect(1).stderr;
    let new_id = error.split(['(', ')']).nth(1).unwrap();
    let page = crate::docs::page("docs/operations/store.md");
    ExternalConnection::run(
        &sandbox,
        &crate::docs::blocks(&page, "sql")[0].replace("THE NEW ID", new_id),
    );
    assert_eq!(
        sandbox.start_again().admin().names("/api/v1/organizations"),
        ["kept", "default"]
    );
}
