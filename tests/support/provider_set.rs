//! Several mock providers, named `a`, `b`, `c` and so on, whose behaviour a test can switch.

use std::sync::{Arc, Mutex};

use super::{
    Gateway, Provider, ProviderConnection, RecordedRequest, Sandbox, admin_section,
    api_keys_section, json,
};

/// How a mock provider responds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Behaviour {
    /// A completion of 11 input and 7 output tokens, streamed if the request asks for that.
    Healthy,
    Status(u16),
    /// 429, with this `retry-after`.
    RateLimited(&'static str),
    HangsUp,
    Silent,
    /// 200 and the headers, and then it hangs up.
    HangsUpAfterHead,
    /// 200, and then an error as the first event.
    Overloaded,
    /// As `Overloaded`, but after an SSE comment and in chunks of three bytes.
    SlowlyOverloaded,
    HangsUpAfterAComment,
    HangsUpAfterAnEvent,
}

impl Behaviour {
    pub fn respond(self, request: &RecordedRequest, connection: &mut ProviderConnection) {
        let error = json!({"error": {"type": "overloaded_error", "message": "Not now"}});
        match self {
            Self::Healthy if request.json()["stream"] == true => {
                connection.start_stream();
                connection.delta("Hi");
                connection.finish_chat();
            }
            Self::Healthy => connection.completion(),
            Self::Status(status) => connection.json(status, &error),
            Self::RateLimited(wait) => connection.respond(429, &[("retry-after", wait)], "{}"),
            Self::HangsUp => connection.hang_up(),
            Self::Silent => connection.wait_for_hang_up(),
            Self::HangsUpAfterHead => {
                connection.start_stream();
                connection.hang_up();
            }
            Self::Overloaded => {
                connection.start_stream();
                connection.event(&error);
                connection.end_chunks();
            }
            Self::SlowlyOverloaded => {
                connection.start_stream();
                let stream = format!(": wait\n\ndata: {error}\n\n");
                stream
                    .as_bytes()
                    .chunks(3)
                    .for_each(|it| connection.chunk(it));
                connection.end_chunks();
            }
            Self::HangsUpAfterAComment => {
                connection.start_stream();
                connection.chunk(": wait\n\n");
                connection.hang_up();
            }
            Self::HangsUpAfterAnEvent => {
                connection.start_stream();
                connection.delta("Hi");
                connection.hang_up();
            }
        }
    }
}

pub struct ProviderSet {
    pub providers: Vec<Provider>,
    behaviours: Arc<Mutex<Vec<Behaviour>>>,
    calls: Arc<Mutex<Vec<String>>>,
}

impl ProviderSet {
    pub const START: &str = "2030-01-01T00:00:00Z";

    pub fn new(size: usize) -> Self {
        let behaviours = Arc::new(Mutex::new(vec![Behaviour::Healthy; size]));
        let calls = Arc::new(Mutex::new(Vec::new()));
        let provider = |index: usize| {
            let (behaviours, calls) = (behaviours.clone(), calls.clone());
            Provider::new(move |request, connection| {
                let model = request.json()["model"].as_str().unwrap().to_owned();
                calls
                    .lock()
                    .unwrap()
                    .push(format!("{}/{model}", provider_name(index)));
                let behaviour = behaviours.lock().unwrap()[index];
                behaviour.respond(request, connection);
            })
        };
        Self {
            providers: (0..size).map(provider).collect(),
            behaviours,
            calls,
        }
    }

    pub fn set(&self, behaviours: &[Behaviour]) {
        self.behaviours.lock().unwrap()[..behaviours.len()].copy_from_slice(behaviours);
    }

    /// Takes the requests received since the last call, each as `provider/model`.
    pub fn take_calls(&self) -> Vec<String> {
        std::mem::take(&mut self.calls.lock().unwrap())
    }

    /// A config in which each provider has `more` fields. Every model except `free` has
    /// [`super::MODEL`]'s price.
    pub fn config(&self, more: &str) -> String {
        let entry = |(index, provider): (usize, &Provider)| {
            let more = format!("type: openai-compat, dialects: [chat, responses], {more}");
            format!("  {}: {}\n", provider_name(index), provider.entry(&more))
        };
        let entries: String = self.providers.iter().enumerate().map(entry).collect();
        let prices =
            "prices: [{model: free, input: 0, output: 0}, {model: '*', input: 1, output: 10}]";
        format!("providers:\n{entries}{prices}\n") + &admin_section() + &api_keys_section("")
    }

    /// Starts a gateway whose clock is set to [`Self::START`].
    #[track_caller]
    pub fn start(&self, more: &str) -> Gateway {
        Sandbox::at(Self::START).start(self.config("") + more)
    }
}

fn provider_name(index: usize) -> char {
    (b'a' + index as u8).into()
}
