//! Asks a provider one question with one key, and judges the answer.

use std::sync::Arc;

use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::classifier::{self, Classifier};
use super::control::wrong_key_like;
use super::{Probe, Reason, Status, Subject, Verdict};
use crate::http_client::{BufferedResponse, HttpClient};
use crate::protocols::Format;
use crate::providers::catalog::AuthScheme;
use crate::providers::signer::Signer;
use crate::providers::{Cloud, ProviderType};

const IN_QUERY: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
/// In AWS's complaints about how or when a request was signed.
const AWS_SIGNING_FAULTS: [&str; 4] =
    ["signature", "skew", "requestexpired", "request has expired"];

pub struct Question<'a> {
    pub path: &'a str,
    /// Asked instead, where `path` is refused with 403.
    pub path_after_403: Option<&'a str>,
    /// With one, it is a POST.
    pub body: Option<String>,
    pub has_key_in_query: bool,
    pub classifier: Classifier,
}

impl<'a> Question<'a> {
    /// `None` for the probes that are not one fixed request.
    pub fn of(probe: Probe, kind: &'a ProviderType) -> Option<Self> {
        let get = |classifier| Self::get("/models", classifier);
        Some(match probe {
            Probe::AuthGated => Self {
                path_after_403: kind.probe_path_after_403.as_deref(),
                ..Self::get(&kind.probe_path, classifier::auth_gated)
            },
            Probe::ChatMalformed => Self::malformed_chat(),
            Probe::Google => Self {
                has_key_in_query: true,
                ..get(classifier::google)
            },
            Probe::Zai => get(classifier::zai),
            Probe::Prefix | Probe::Auto | Probe::None => return None,
        })
    }

    pub fn get(path: &'a str, classifier: Classifier) -> Self {
        Self {
            path,
            path_after_403: None,
            body: None,
            has_key_in_query: false,
            classifier,
        }
    }

    pub fn malformed_chat() -> Self {
        Self {
            body: Some(r#"{"__gateway_probe__":true}"#.into()),
            ..Self::get("/chat/completions", classifier::chat_malformed)
        }
    }

    pub fn method(&self) -> Method {
        match self.body {
            Some(_) => Method::POST,
            None => Method::GET,
        }
    }
}

pub struct Observation {
    /// `None` if no answer came.
    pub code: Option<StatusCode>,
    pub verdict: Verdict,
}

pub struct Prober<'a> {
    subject: Subject<'a>,
    client: Arc<HttpClient>,
}

impl<'a> Prober<'a> {
    /// Asks at `client`, or else where the login's traffic would go.
    pub fn new(subject: Subject<'a>, client: Option<Arc<HttpClient>>) -> Option<Self> {
        let client = client.or_else(|| subject.site.client_for(subject.login))?;
        Some(Self { subject, client })
    }

    pub async fn prove(&self, question: &Question<'_>, key: &str, with_control: bool) -> Verdict {
        let verdict = self.ask(question, key).await.verdict;
        if verdict.status() != Status::Verified || !with_control {
            return verdict;
        }
        let control = self.ask(question, &wrong_key_like(key)).await;
        if control.verdict.status() == Status::Invalid {
            return verdict;
        }
        let why = "the provider did not reject a wrong key either, so its answer proves nothing";
        Verdict::new(Reason::ControlNotRejected, why)
    }

    pub async fn ask(&self, question: &Question<'_>, key: &str) -> Observation {
        let first = self.ask_at(question.path, question, key).await;
        match question.path_after_403 {
            Some(path) if first.code == Some(StatusCode::FORBIDDEN) => {
                self.ask_at(path, question, key).await
            }
            _ => first,
        }
    }

    async fn ask_at(&self, path: &str, question: &Question<'_>, key: &str) -> Observation {
        let site = self.subject.site;
        let mut login = self.subject.login.clone();
        login.secrets.api_key = (!question.has_key_in_query).then(|| key.to_owned());
        // The key goes in the headers that traffic would put it in.
        let format = match site.provider_type.auth {
            AuthScheme::XApiKey => Format::Messages,
            _ if site.speaks(Format::Messages) && !site.speaks(Format::Chat) => Format::Messages,
            _ => Format::Chat,
        };
        let mut headers = HeaderMap::new();
        if question.body.is_some() {
            headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        }
        Signer::new(site, &login, self.subject.organization).sign(&mut headers, format);
        let query = (question.has_key_in_query)
            .then(|| format!("key={}", utf8_percent_encode(key, IN_QUERY)));
        let target = self.client.base_url().target(path, query.as_deref());
        let body = question.body.clone().unwrap_or_default();
        match (self.client.fetch(question.method(), target, headers, body)).await {
            Ok(answer) => Observation {
                code: Some(answer.status),
                verdict: judge(site.provider_type, &answer, question.classifier),
            },
            Err(failure) => Observation {
                code: None,
                verdict: failure.into(),
            },
        }
    }
}

/// The classifier's finding, unless the answer shows that it is not about the key.
pub fn judge(kind: &ProviderType, answer: &BufferedResponse, classify: Classifier) -> Verdict {
    let code = answer.status;
    let text = answer.text.to_lowercase();
    let says = |phrases: &[&str]| phrases.iter().any(|phrase| text.contains(phrase));
    // A proxy that guards a server may well reject a key with a short page.
    let is_web_page = is_markup(&text) && code != 401;
    let status = classify(code.as_u16());
    // A list of models may be long, but no API refuses at such length.
    let is_oversized = answer.is_cut && code != 200;
    if code.is_redirection() {
        let why =
            "the provider answered with a redirect, which is not followed; check its base URL";
        Verdict::new(Reason::Inconclusive, why)
    } else if (is_web_page || is_oversized) && status != Status::Unverified {
        let why = format!("the answer ({code}) is a web page, and not the provider's API");
        Verdict::new(Reason::Inconclusive, why)
    } else if status == Status::Invalid && says(&["missing scopes", "not authorized to perform"]) {
        let why = "the key may not make the request that would prove it";
        Verdict::new(Reason::MissingScope, why)
    } else if status == Status::Invalid
        && kind.cloud == Some(Cloud::Aws)
        && says(&AWS_SIGNING_FAULTS)
    {
        let why = "AWS did not accept the request's signature; check the gateway's clock";
        Verdict::new(Reason::Inconclusive, why)
    } else if status == Status::Invalid && says(&["unsupported_country_region_territory"]) {
        Verdict::of_answer(Status::Unverified, code)
    } else if status == Status::Unverified && (code == 402 || says(&["credit balance"])) {
        let why = format!("API returned {}: the account has no credit", code.as_u16());
        Verdict::new(Reason::NoCredit, why)
    } else {
        Verdict::of_answer(status, code)
    }
}

/// `text` is in lower case. It may start with a byte order mark, which in UTF-16 did not decode.
fn is_markup(text: &str) -> bool {
    let is_padding = |c: char| c.is_whitespace() || matches!(c, '\u{FEFF}' | '\u{FFFD}' | '\0');
    let text = text.trim_start_matches(is_padding);
    text.starts_with('<') || !text.starts_with(['{', '[']) && text.contains("<html")
}
