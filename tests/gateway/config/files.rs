use crate::support::*;

#[test]
fn a_file_loads_in_the_encodings_that_editors_save() {
    let text = format!("# é\r\napi_keys:\r\n  keys:\r\n    - name: zoë\r\n      key: {KEY}\r\n");
    let with_bom = format!("\u{FEFF}{text}");
    let utf16 = |bytes: fn(u16) -> [u8; 2]| with_bom.encode_utf16().flat_map(bytes).collect();
    let files: [Vec<u8>; 4] = [
        text.into(),
        with_bom.clone().into(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ];
    for file in files {
        assert_eq!(Gateway::start(file).get("/v1/key").json()["name"], "zoë");
    }
    assert_has(
        &Sandbox::new().check(b"# \xe9").expect(1).stderr,
        "Save it as UTF-8",
    );
}

#[test]
fn anchors_merges_numeric_strings_and_yaml_booleans_are_read_as_written() {
    let gateway = Gateway::start(
        "x-base: &base {allowed_models: echo, denied_models: [a], enabled: off}
x-more: &more {allowed_models: other, allowed_endpoints: chat}
api_keys:
  enabled: yes
  keys:
    - <<: [*base, *more]
      name: 007
      key: 0x1F
      enabled: On
    - {name: 1.10, key: \"  pasted\\n\"}",
    );
    let key = |secret| {
        gateway
            .request("GET", "/v1/key")
            .key(secret)
            .send()
            .expect(200)
            .json()
    };
    let merged = key("0x1F");
    assert_eq!(merged["name"], "007");
    assert_eq!(merged["allowed_models"], json!(["echo"]));
    assert_eq!(merged["allowed_endpoints"], json!(["chat"]));
    assert_eq!(key("pasted")["name"], "1.10");
}

#[test]
fn variables_are_replaced_inside_values_and_cannot_inject_yaml() {
    let sandbox = Sandbox::new()
        .env("KEY", &format!("{KEY}\n"))
        .env("ODD", "a\", enabled: false, x: ${KEY}")
        .env("N", "1");
    let gateway = sandbox.start(
        "# ${NOT_SET}
server: {workers: '${N}'}
api_keys:
  keys:
    - name: \"${ODD}\"
      key: $KEY
      allowed_routes: ['${UNSET:-gpt}-${N}', 'a$$b', 'c$d', '$${N}']",
    );
    let key = gateway.get("/v1/key").expect(200).json();
    assert_eq!(key["name"], "a\", enabled: false, x: ${KEY}");
    assert_eq!(
        key["allowed_routes"],
        json!(["gpt-1", "a$b", "c$d", "${N}"])
    );
}

#[test]
fn a_file_for_the_go_gateway_loads_with_zrok_off() {
    let config = "listen: ':8080'
zrok:
  share: {enabled: false, mode: private, token: ''}
providers:
  open_ai: {api_key: '${OPENAI_API_KEY}', base_url: 'http://127.0.0.1:1', zrok_share_token: ''}
metrics: {enabled: false}
tracing: {enabled: false, max_content_length: 200}";
    assert_has(
        &Sandbox::new().check(config).expect(0).stdout,
        "Providers: openai",
    );
}

#[test]
fn a_config_without_admin_store_or_budgets_touches_no_disk() {
    let mut gateway = Gateway::start(format!(
        "providers: {{echo: {{}}}}\n{}",
        api_keys_section("")
    ));
    gateway.chat("echo").send().expect(200);
    gateway.stop();
    let files = std::fs::read_dir(gateway.sandbox.path("")).unwrap();
    let mut names: Vec<_> = files.map(|file| file.unwrap().file_name()).collect();
    names.sort();
    assert_eq!(names, ["config.yaml", "stderr", "stdout"]);
}

#[test]
fn both_certificates_of_a_ca_file_are_trusted_however_it_was_saved() {
    let authorities = [Authority::new(), Authority::new()];
    let [first, second] = (authorities.each_ref())
        .map(|it| Provider::serve(Some(it.server()), |_, connection| connection.completion()));
    let [groq, xai] = [&first, &second].map(|it| it.entry("ca_file: roots.pem"));
    let pem = format!(
        "\u{FEFF}{}{}",
        authorities[0].root_pem, authorities[1].root_pem
    );
    let utf16 = Vec::from_iter(pem.encode_utf16().flat_map(u16::to_le_bytes));
    let latin1_comment = [b"# Soci\xe9t\xe9\n", &pem.as_bytes()[3..]].concat();
    for bytes in [pem.into_bytes(), utf16, latin1_comment] {
        let sandbox = Sandbox::new().file("roots.pem", bytes);
        let gateway = sandbox.start(format!("providers: {{groq: {groq}, xai: {xai}}}"));
        gateway.chat("groq/m").send().expect(200);
        gateway.chat("xai/m").send().expect(200);
    }
}

#[test]
fn a_tls_certificate_and_key_may_start_with_a_bom_but_must_be_text() {
    let authority = Authority::new();
    let sandbox = Sandbox::new()
        .file("cert.pem", format!("\u{FEFF}{}", authority.certificate_pem))
        .file("key.pem", format!("\u{FEFF}{}", authority.key_pem));
    let config = "tls: {cert_file: cert.pem, key_file: key.pem}";
    sandbox.check(config).expect(0);
    sandbox.write("cert.pem", b"\x30\x82\x01\x00");
    let errors = sandbox.check(config).expect(1).stderr;
    assert_has(&errors, "tls.cert_file: must hold PEM certificates");
}
