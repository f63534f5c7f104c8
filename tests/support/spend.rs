//! Helpers for tests of limits and spend: a gateway with a store and prices, and its virtual keys.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use super::{Admin, Gateway, Provider, Request, Response, Value, admin_section, chat, json, with};

pub const VIRTUAL_KEYS: &str = "/api/v1/ai/virtual-keys";

/// Costs 1,000 nano-dollars per input token, and 10,000 per output token.
pub const MODEL: &str = "gpt-test";
/// What [`super::ProviderConnection::completion`] costs on [`MODEL`], in nano-dollars.
pub const COMPLETION_COST: u64 = 81_000;

pub fn nanos(dollars: &Value) -> u64 {
    (dollars.as_f64().expect("an amount") * 1e9).round() as u64
}

/// A key's settings with one budget, whose period is `total` unless `more` overrides it.
pub fn budget(usd: f64, more: Value) -> Value {
    json!({"budgets": [with(json!({"usd": usd, "period": "total"}), more)]})
}

impl Gateway {
    #[track_caller]
    pub fn with_prices(provider: &Provider) -> Self {
        Self::start(Self::priced_config(provider, ""))
    }

    /// `rules` are those of alice's key. `gpt-other` has [`MODEL`]'s price, and `gpt-free` is free.
    pub fn priced_config(provider: &Provider, rules: &str) -> String {
        let prices = "prices:
  - {model: '*-test', input: 1, output: 10}
  - {model: gpt-other, input: 1, output: 10}
  - {model: gpt-free, input: 0, output: 0}
";
        Self::config_for(provider, rules) + &admin_section() + prices
    }

    #[track_caller]
    pub fn mint(&self, settings: Value) -> Key {
        self.admin().mint(settings)
    }

    /// A chat request with `more` fields, for [`MODEL`] unless they say otherwise.
    pub fn chat_as(&self, key: &Key, more: Value) -> Request {
        (self.post("/v1/chat/completions", &with(chat(MODEL), more))).key(&key.secret)
    }

    #[track_caller]
    pub fn call(&self, key: &Key) -> Response {
        self.chat_as(key, json!({})).send()
    }

    /// The response of `/v1/key` for `key`, once no request is in flight.
    #[track_caller]
    pub fn key_info(&self, key: &Key) -> Value {
        self.wait_until_idle();
        let request = self.request("GET", "/v1/key").key(&key.secret);
        request.send().expect(200).json()
    }

    /// The key's total spend, in nano-dollars.
    #[track_caller]
    pub fn spent(&self, key: &Key) -> u64 {
        nanos(&self.key_info(key)["spend"]["total"])
    }

    /// The rows of `/api/v1/ai/REPORT`, once no request is in flight.
    #[track_caller]
    pub fn report(&self, report: &str) -> Vec<Value> {
        self.wait_until_idle();
        let rows = self.admin().get(&format!("/api/v1/ai/{report}")).data();
        serde_json::from_value(rows).unwrap()
    }
}

#[derive(Clone)]
pub struct Key {
    pub id: String,
    pub path: String,
    pub secret: String,
    pub data: Value,
}

impl Admin {
    /// Creates a virtual key, with a unique name unless `settings` has one.
    #[track_caller]
    pub fn mint(&self, settings: Value) -> Key {
        static MINTED: AtomicUsize = AtomicUsize::new(0);
        let name = format!("minted-{}", MINTED.fetch_add(1, SeqCst));
        let record = self.create(VIRTUAL_KEYS, with(json!({"name": name}), settings));
        Key {
            secret: record.data["key"].as_str().unwrap().into(),
            id: record.id,
            path: record.path,
            data: record.data,
        }
    }
}
