//! The providers that are configured, and which of them a model name leads to.

mod account;
mod catalog;
mod echo;
mod listing;
mod resolve;
mod roster;

use std::sync::Arc;

use http::{HeaderMap, HeaderValue, Method, Response};

pub use account::Account;
pub use catalog::Kind;
pub use listing::ListedModel;
pub use resolve::{Providers, Target};

use crate::dialects::{Dialect, Format};
use crate::error::ApiError;
use crate::glob::Glob;
use crate::payload::Payload;
use crate::secret::Redactor;
use crate::upstream::{Failure, Incoming, Timeouts};
use roster::Roster;

/// `open_ai` and `openai` are one provider.
pub fn canonical_name(name: &str) -> &str {
    if name == "open_ai" { "openai" } else { name }
}

/// What an operator may say about a provider.
pub struct ProviderSpec {
    pub name: String,
    pub kind: &'static Kind,
    pub dialects: Vec<Dialect>,
    /// Replaces the kind's.
    pub models: Option<Vec<Glob>>,
    pub stream_options: bool,
    /// `None` where it needs a key and has none, and for `echo`.
    pub account: Option<Account>,
}

pub struct Provider {
    name: Arc<str>,
    name_header: HeaderValue,
    kind: &'static Kind,
    dialects: Vec<Dialect>,
    models: Option<Vec<Glob>>,
    stream_options: bool,
    account: Option<Arc<Account>>,
    roster: Arc<Roster>,
}

/// The way to a provider that a request is to take.
pub enum Access {
    Account(Arc<Account>),
    Echo,
}

/// A client's request, as far as it goes on to the provider.
pub struct Call<'a> {
    pub payload: &'a Payload,
    pub model: &'a str,
    pub query: Option<&'a str>,
    pub asks_for_usage: bool,
}

impl Provider {
    pub fn new(spec: ProviderSpec) -> Self {
        Self {
            name_header: (spec.name.parse()).unwrap_or(HeaderValue::from_static("")),
            name: spec.name.into(),
            kind: spec.kind,
            dialects: spec.dialects,
            models: spec.models,
            stream_options: spec.stream_options,
            account: spec.account.map(Arc::new),
            roster: Arc::default(),
        }
    }

    pub fn name(&self) -> &Arc<str> {
        &self.name
    }

    pub fn name_header(&self) -> HeaderValue {
        self.name_header.clone()
    }

    pub fn is_ollama_like(&self) -> bool {
        matches!(self.kind.id.as_str(), "local" | "ollama")
    }

    pub fn takes_stream_options(&self) -> bool {
        self.stream_options
    }

    /// The way in for a request in `format`, if the provider speaks that and we have a key.
    pub fn access(&self, format: Format) -> Result<Access, ApiError> {
        if !self.dialects.iter().any(|dialect| dialect.carries(format)) {
            let spoken: Vec<_> = self.dialects.iter().map(|d| d.name()).collect();
            return Err(ApiError::bad_request(format!(
                "The provider `{}` does not speak this route's dialect. It speaks: {}. Use a route \
                 of one of those, or another model.",
                self.name,
                spoken.join(", "),
            )));
        }
        match &self.account {
            Some(account) => Ok(Access::Account(account.clone())),
            None if self.kind.is_echo() => Ok(Access::Echo),
            None => Err(ApiError::NoCredential(self.name.to_string())),
        }
    }

    pub fn note_served(&self, model: &str) {
        self.roster.note_served(model);
    }

    /// Whether the operator has named this model, or the provider has served it.
    pub fn is_known_to_serve(&self, model: &str) -> bool {
        self.roster.has_served(model) || self.named_models().any(|name| name == model)
    }

    fn globs(&self) -> &[Glob] {
        self.models.as_deref().unwrap_or(&self.kind.models)
    }

    fn named_models(&self) -> impl Iterator<Item = &str> {
        self.globs().iter().filter_map(Glob::as_name)
    }
}

impl Access {
    pub fn redactor(&self) -> Arc<Redactor> {
        match self {
            Self::Account(account) => account.redactor.clone(),
            Self::Echo => Arc::default(),
        }
    }

    pub fn timeouts(&self) -> Timeouts {
        match self {
            Self::Account(account) => account.client.timeouts(),
            Self::Echo => Timeouts::default(),
        }
    }

    /// `headers` gives those of the client's that go on.
    pub async fn send(
        &self,
        call: &Call<'_>,
        headers: impl Fn() -> HeaderMap,
    ) -> Result<Response<Incoming>, Failure> {
        let Self::Account(account) = self else {
            return Ok(echo::answer(call));
        };
        let operation = call.payload.operation();
        let target = account.client.base_url().target(operation.path, call.query);
        let content = || {
            let mut headers = headers();
            account.sign(&mut headers, Format::of(operation.endpoint));
            let body = call.payload.rewrite(call.model, call.asks_for_usage);
            (headers, body.into())
        };
        account.client.send(Method::POST, target, content).await
    }
}
