//! Sends a client's request to a provider.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, Method, Response};

use super::{Account, Target, echo};
use crate::dialects::Format;
use crate::payload::{Edits, Payload};
use crate::secret::Redactor;
use crate::upstream::{Failure, Incoming, Timeouts};

/// The way to a provider that a request is to take.
#[derive(Clone)]
pub enum Access {
    Account(Arc<Account>),
    Echo,
}

/// A client's request, as far as it goes on to the provider.
pub struct Call<'a> {
    pub payload: &'a Payload,
    pub target: &'a Target,
    pub edits: &'a Edits,
    pub query: Option<&'a str>,
}

impl Target {
    /// What must change in `payload` on its way here.
    pub fn edits_for(&self, payload: &Payload) -> Edits {
        let site = &self.provider().site;
        let mut edits = Edits::new(site.stream_options && payload.streams_without_usage());
        if let Some(defaults) = self.configuration() {
            if let Some(temperature) = defaults.default_temperature {
                edits.default_temperature(payload, temperature);
            }
            if let Some(tokens) = defaults.default_max_tokens {
                edits.default_output_cap(payload, site.kind.output_cap.name(), tokens.into());
            }
        }
        edits
    }
}

impl Access {
    pub fn account(&self) -> Option<&Arc<Account>> {
        match self {
            Self::Account(account) => Some(account),
            Self::Echo => None,
        }
    }

    pub fn redactor(&self) -> Arc<Redactor> {
        self.account()
            .map_or_else(Arc::default, |a| a.redactor.clone())
    }

    pub fn timeouts(&self) -> Timeouts {
        self.account()
            .map_or_else(Timeouts::default, |a| a.site.timeouts)
    }

    /// `headers` gives those of the client's that go on.
    pub async fn send(
        &self,
        call: &Call<'_>,
        headers: impl Fn() -> HeaderMap,
    ) -> Result<Response<Incoming>, Failure> {
        let body = || call.payload.rewrite(call.target.model(), call.edits);
        let Self::Account(account) = self else {
            return Ok(echo::answer(call, &body().concat()));
        };
        let operation = call.payload.operation();
        let uri = account.client.base_url().target(operation.path, call.query);
        let content = || {
            let mut headers = headers();
            (account.signer).sign(&mut headers, Format::of(operation.endpoint));
            (headers, body().into())
        };
        let own_timeout = call
            .target
            .configuration()
            .and_then(|c| c.default_timeout_ms);
        let patience = own_timeout.map(|ms| Duration::from_millis(ms.into()));
        (account.client)
            .send(Method::POST, uri, patience, content)
            .await
    }
}
