//! A gateway with a provider of each dialect, all served by one mock.

use std::sync::{Arc, Mutex};

use super::{
    Client, Gateway, Provider, Response, Value, admin_section, api_keys_section, aws_event, json,
};

/// A `provider/model` for each dialect.
pub const DIALECT_MODELS: [&str; 5] = [
    "chat/small-test",
    "responses/small-test",
    "anthropic/claude-test",
    "gemini/gemini-test",
    "bedrock/anthropic.claude-test",
];

#[derive(Clone)]
struct CannedResponse {
    status: u16,
    content_type: &'static str,
    body: Vec<u8>,
}

pub struct AllDialects {
    pub provider: Provider,
    pub gateway: Gateway,
    canned: Arc<Mutex<Option<CannedResponse>>>,
}

impl AllDialects {
    /// Until a test sets another response, the mock says "Hi", with 11 input and 7 output tokens.
    pub fn start(more_config: &str) -> Self {
        let canned = Arc::new(Mutex::new(None));
        let shared = canned.clone();
        let provider =
            Provider::new(
                move |request, connection| match shared.lock().unwrap().clone() {
                    Some(CannedResponse {
                        status,
                        content_type,
                        body,
                    }) => {
                        connection.start_chunks(status, content_type);
                        body.chunks(7).for_each(|piece| connection.chunk(piece));
                        connection.end_chunks();
                    }
                    None => connection.json(200, &Self::hello_response(request.path())),
                },
            );
        let entries = [
            ("chat", "type: openai-compat"),
            ("responses", "type: openai-compat, dialects: [responses]"),
            ("anthropic", ""),
            ("gemini", ""),
            ("bedrock", ""),
            ("openai", ""),
            ("azure", ""),
            ("mistral", ""),
            ("vertexai", "project: p, location: us-central1"),
        ];
        let entries = entries.map(|(name, more)| format!("  {name}: {}\n", provider.entry(more)));
        let prices = "prices: [{model: '*-test', input: 1, output: 10, max_output_tokens: 4000}]\n";
        let config = [
            "providers:\n",
            &entries.concat(),
            &api_keys_section(""),
            &admin_section(),
            prices,
            more_config,
        ];
        Self {
            gateway: Gateway::start(config.concat()),
            provider,
            canned,
        }
    }

    pub fn hello_response(path: &str) -> Value {
        let usage = json!({"input_tokens": 11, "output_tokens": 7});
        match path.rsplit('/').next().unwrap() {
            "completions" => json!({
                "choices": [{"message": {"content": "Hi"}, "finish_reason": "stop"}],
                "usage": {"prompt_tokens": 11, "completion_tokens": 7},
            }),
            "messages" => {
                json!({"type": "message", "content": [{"type": "text", "text": "Hi"}], "stop_reason": "end_turn", "usage": usage})
            }
            "responses" => json!({
                "status": "completed", "usage": usage,
                "output": [{"type": "message", "content": [{"type": "output_text", "text": "Hi"}]}],
            }),
            "converse" | "converse-stream" => json!({
                "output": {"message": {"content": [{"text": "Hi"}]}}, "stopReason": "end_turn",
                "usage": {"inputTokens": 11, "outputTokens": 7},
            }),
            _ => json!({
                "candidates": [{"content": {"parts": [{"text": "Hi"}]}, "finishReason": "STOP"}],
                "usageMetadata": {"promptTokenCount": 11, "candidatesTokenCount": 7},
            }),
        }
    }

    pub fn respond_with(&self, status: u16, content_type: &'static str, body: impl Into<Vec<u8>>) {
        let body = body.into();
        *self.canned.lock().unwrap() = Some(CannedResponse {
            status,
            content_type,
            body,
        });
    }

    pub fn respond_with_json(&self, status: u16, body: Value) {
        self.respond_with(status, "application/json", body.to_string());
    }

    pub fn respond_with_events(&self, events: &[Value]) {
        let events = events.iter().map(|event| format!("data: {event}\r\n\r\n"));
        self.respond_with(200, "text/event-stream", events.collect::<String>());
    }

    /// Responds with an AWS event stream, followed by `more` bytes. Each event is an object whose
    /// only member has the event's name.
    pub fn respond_with_frames(&self, events: &[Value], more: &[u8]) {
        let named = events.iter().flat_map(|event| event.as_object().unwrap());
        let frames: Vec<_> = named
            .flat_map(|(name, payload)| aws_event(name, payload))
            .collect();
        self.respond_with(
            200,
            "application/vnd.amazon.eventstream",
            [&frames, more].concat(),
        );
    }

    /// Sends [`Client::hello`]'s request with `more` fields.
    pub fn send(&self, client: Client, model: &str, more: Value) -> Response {
        let mut request = client.hello(model, false);
        request
            .as_object_mut()
            .unwrap()
            .extend(more.as_object().unwrap().clone());
        self.gateway.post(client.path(), &request).send()
    }

    /// Calls [`Self::send`], and returns the body that the provider received.
    #[track_caller]
    pub fn upstream_body(&self, client: Client, model: &str, more: Value) -> Value {
        self.send(client, model, more).expect(200);
        self.provider.last().json()
    }

    /// The clients whose dialect is not that of `model`'s provider.
    pub fn translated_clients(model: &str) -> impl Iterator<Item = Client> {
        let provider_dialect = model
            .split('/')
            .next()
            .unwrap()
            .replace("anthropic", "messages");
        Client::ALL
            .into_iter()
            .filter(move |client| client.name() != provider_dialect)
    }
}
