//! Several mock providers, named `a`, `b`, `c` and so on, whose behaviour a test can switch.

use std::sync::{Arc, Mutex};

use super::{Gateway, Provider, Sandbox, Seen, Wire, alice, json, root};

/// How a mock provider responds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mood {
    /// A completion of 11 input and 7 output tokens, streamed if the request asks for that.
    Sound,
    Status(u16),
    /// 429, with this `retry-after`.
    Limited(&'static str),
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

impl Mood {
    pub fn act(self, request: &Seen, wire: &mut Wire) {
        let error = json!({"error": {"type": "overloaded_error", "message": "Not now"}});
        match self {
            Self::Sound if request.json()["stream"] == true => {
                wire.start_stream();
                wire.delta("Hi");
                wire.finish_chat();
            }
            Self::Sound => wire.completion(),
            Self::Status(status) => wire.json(status, &error),
            Self::Limited(wait) => wire.answer(429, &[("retry-after", wait)], "{}"),
            Self::HangsUp => wire.hang_up(),
            Self::Silent => wire.wait_for_hang_up(),
            Self::HangsUpAfterHead => {
                wire.start_stream();
                wire.hang_up();
            }
            Self::Overloaded => {
                wire.start_stream();
                wire.event(&error);
                wire.end_chunks();
            }
            Self::SlowlyOverloaded => {
                wire.start_stream();
                let stream = format!(": wait\n\ndata: {error}\n\n");
                stream.as_bytes().chunks(3).for_each(|it| wire.chunk(it));
                wire.end_chunks();
            }
            Self::HangsUpAfterAComment => {
                wire.start_stream();
                wire.chunk(": wait\n\n");
                wire.hang_up();
            }
            Self::HangsUpAfterAnEvent => {
                wire.start_stream();
                wire.delta("Hi");
                wire.hang_up();
            }
        }
    }
}

pub struct Fleet {
    pub providers: Vec<Provider>,
    behaviours: Arc<Mutex<Vec<Mood>>>,
    calls: Arc<Mutex<Vec<String>>>,
}

impl Fleet {
    pub const START: &str = "2030-01-01T00:00:00Z";

    pub fn of(size: usize) -> Self {
        let behaviours = Arc::new(Mutex::new(vec![Mood::Sound; size]));
        let calls = Arc::new(Mutex::new(Vec::new()));
        let provider = |index: usize| {
            let (behaviours, calls) = (behaviours.clone(), calls.clone());
            Provider::new(move |request, wire| {
                let model = request.json()["model"].as_str().unwrap().to_owned();
                calls
                    .lock()
                    .unwrap()
                    .push(format!("{}/{model}", provider_name(index)));
                let behaviour = behaviours.lock().unwrap()[index];
                behaviour.act(request, wire);
            })
        };
        Self {
            providers: (0..size).map(provider).collect(),
            behaviours,
            calls,
        }
    }

    pub fn set(&self, behaviours: &[Mood]) {
        self.behaviours.lock().unwrap()[..behaviours.len()].copy_from_slice(behaviours);
    }

    /// Takes the requests received since the last call, each as `provider/model`.
    pub fn calls(&self) -> Vec<String> {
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
        format!("providers:\n{entries}{prices}\n") + &root() + &alice("")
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
