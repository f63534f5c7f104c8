use crate::support::*;

#[test]
fn echo_responds_with_the_last_user_message_in_each_dialect() {
    let gateway = Gateway::start("providers: {echo: {}}");
    let turns = json!([
        {"role": "user", "content": "earlier"},
        {"role": "user", "content": [{"type": "text", "text": "say \"é\" back"}]},
        {"role": "assistant", "content": "no"},
    ]);
    for (path, field, whole, delta) in [
        (
            "/v1/chat/completions",
            "messages",
            "/choices/0/message/content",
            "/choices/0/delta/content",
        ),
        ("/v1/messages", "messages", "/content/0/text", "/delta/text"),
        (
            "/v1/responses",
            "input",
            "/output/0/content/0/text",
            "/delta",
        ),
    ] {
        let request = json!({"model": "echo", field: turns});
        let response = gateway.post(path, &request).send().expect(200).json();
        assert_eq!(response.pointer(whole).unwrap(), "say \"é\" back");

        let events = gateway.post(path, &streamed(request)).send().events();
        let text: String = events
            .iter()
            .filter_map(|e| e.pointer(delta)?.as_str())
            .collect();
        assert_eq!(text, "say \"é\" back");
    }
    assert_eq!(gateway.tokens(), [6 * 6, 6 * 4, 0]);
}

#[test]
fn echo_obeys_the_output_cap_counts_tokens_and_rejects_other_apis() {
    let gateway = Gateway::start("providers: {echo: {}}");
    let mut request = chat("echo");
    request["max_tokens"] = 1.into();
    let choice = &gateway.post("/v1/chat/completions", &request).send().json()["choices"][0];
    assert_eq!(choice["message"]["content"], "Hell");
    assert_eq!(choice["finish_reason"], "length");

    let count = gateway.post("/v1/messages/count_tokens", &request).send();
    assert_eq!(count.json(), json!({"input_tokens": 3}));
    let response = gateway.post("/v1/embeddings", &request).send();
    assert_eq!(response.header("x-should-retry"), Some("false"));
    response.expect_error(400, ());
}
