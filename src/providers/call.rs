//! Sends a client's request to a provider.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Method, Response, Uri};

use super::cloud::SessionError;
use super::cloud::aws::Unsigned;
use super::{Target, Upstream, echo};
use crate::http_client::{HttpClient, HttpError, ResponseBody, Timeouts};
use crate::protocols::{Format, Translation};
use crate::request_body::{Edits, RequestBody};
use crate::secret::Redactor;

/// The way to a provider that a request is to take.
#[derive(Clone)]
pub enum Backend {
    Upstream(Arc<Upstream>),
    Echo,
}

/// A client's request, as far as it goes on to the provider.
pub struct UpstreamRequest<'a> {
    pub body: &'a RequestBody,
    pub target: &'a Target,
    pub edits: &'a Edits,
    /// Takes the payload's place, if the provider speaks another dialect.
    pub translation: Option<&'a Translation>,
    pub query: Option<&'a str>,
}

#[derive(Debug, thiserror::Error)]
pub enum SendError {
    #[error(transparent)]
    Failed(#[from] HttpError),
    #[error(transparent)]
    NoToken(#[from] SessionError),
}

/// A request that lacks only the proof of who sends it.
pub(super) struct Errand<'a, H, B> {
    pub client: &'a HttpClient,
    pub method: Method,
    pub target: Uri,
    pub format: Format,
    pub patience: Option<Duration>,
    /// These two are asked again if the request has to be sent again.
    pub headers: H,
    pub body: B,
}

impl Target {
    /// What must change in `payload` on its way here.
    pub fn edits_for(&self, payload: &RequestBody) -> Edits {
        let site = &self.provider().spec;
        let mut edits = Edits::new(site.stream_options && payload.streams_without_usage());
        if let Some(defaults) = self.configuration() {
            if let Some(temperature) = defaults.default_temperature {
                edits.default_temperature(payload, temperature);
            }
            if let Some(tokens) = defaults.default_max_tokens {
                edits.default_output_cap(
                    payload,
                    site.provider_type.output_cap.name(),
                    tokens.into(),
                );
            }
        }
        edits
    }
}

impl Backend {
    pub fn upstream(&self) -> Option<&Arc<Upstream>> {
        match self {
            Self::Upstream(account) => Some(account),
            Self::Echo => None,
        }
    }

    pub fn redactor(&self) -> Arc<Redactor> {
        self.upstream().map_or_else(Arc::default, |a| a.redactor())
    }

    pub fn timeouts(&self) -> Timeouts {
        self.upstream()
            .map_or_else(Timeouts::default, |a| a.spec.timeouts)
    }

    /// `headers` gives those of the client's that go on.
    pub async fn send(
        &self,
        call: &UpstreamRequest<'_>,
        headers: impl Fn() -> HeaderMap,
    ) -> Result<Response<ResponseBody>, SendError> {
        let (model, operation) = (call.target.model(), call.body.operation());
        let body = || match call.translation {
            Some(translation) => vec![translation.body.clone()],
            None => call.body.rewrite(model, call.edits),
        };
        let Self::Upstream(account) = self else {
            return Ok(echo::answer(call, &body().concat()));
        };
        let (target, format) = match call.translation.map(|it| it.call) {
            None => (
                account.client.base_url().target(operation.path, call.query),
                Format::of(operation.kind),
            ),
            Some(call) => (account.target_of(call, model), call.format()),
        };
        let own_timeout = call
            .target
            .configuration()
            .and_then(|c| c.default_timeout_ms);
        let errand = Errand {
            client: &account.client,
            method: Method::POST,
            target,
            format,
            patience: own_timeout.map(|ms| Duration::from_millis(ms.into())),
            headers,
            body,
        };
        account.send(errand).await
    }
}

impl Upstream {
    pub(super) async fn send(
        &self,
        errand: Errand<'_, impl Fn() -> HeaderMap, impl Fn() -> Vec<Bytes>>,
    ) -> Result<Response<ResponseBody>, SendError> {
        let Errand {
            client,
            method,
            target,
            ..
        } = errand;
        let proof = match &self.session {
            Some(session) => {
                let request = Unsigned {
                    method: &method,
                    base_url: client.base_url(),
                    target: &target,
                    body: &(errand.body)().concat(),
                };
                Some(Box::pin(session.vouch_for(request)).await?)
            }
            None => None,
        };
        let content = || {
            let mut headers = (errand.headers)();
            self.signer.sign(&mut headers, errand.format);
            if let Some(proof) = &proof {
                headers.remove("x-goog-api-key");
                headers.extend(proof.clone());
            }
            (headers, (errand.body)().into())
        };
        Ok(client
            .send(method, target, errand.patience, content)
            .await?)
    }
}
