//! An account with a provider: where requests go, and what proves that they are ours.

use std::sync::Arc;

use http::header::{ACCEPT_ENCODING, AUTHORIZATION};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::catalog::{AuthScheme, Kind};
use crate::dialects::Format;
use crate::secret::Redactor;
use crate::upstream::Client;

const X_API_KEY: HeaderName = HeaderName::from_static("x-api-key");
const ANTHROPIC_VERSION: HeaderName = HeaderName::from_static("anthropic-version");

pub struct Account {
    pub client: Arc<Client>,
    /// Knows every secret that this account sends.
    pub redactor: Arc<Redactor>,
    key: Option<Key>,
    /// The operator's own.
    headers: HeaderMap,
}

struct Key {
    scheme: AuthScheme,
    plain: HeaderValue,
    bearer: HeaderValue,
}

impl Account {
    /// `key` has passed [`Self::check_key`], and `headers` come from [`Self::custom_header`].
    pub fn new(kind: &Kind, client: Arc<Client>, key: Option<&str>, headers: HeaderMap) -> Self {
        let mut redactor = Redactor::default();
        let custom = headers.values().filter_map(|value| value.to_str().ok());
        for secret in key.into_iter().chain(custom) {
            redactor.add(secret);
        }
        let key = key.and_then(|key| {
            Some(Key {
                scheme: kind.auth,
                plain: sensitive(key)?,
                bearer: sensitive(&format!("Bearer {key}"))?,
            })
        });
        Self {
            client,
            redactor: redactor.into(),
            key,
            headers,
        }
    }

    pub fn check_key(key: &str) -> Result<(), &'static str> {
        if key.bytes().all(|b| b.is_ascii_graphic() || b == b' ') {
            return Ok(());
        }
        Err("has a line break or another character that no key has; paste it again")
    }

    /// A header that an operator may add. The error quotes neither part.
    pub fn custom_header(
        name: &str,
        value: &str,
    ) -> Result<(HeaderName, HeaderValue), &'static str> {
        const OURS: [&str; 13] = [
            "accept-encoding",
            "connection",
            "content-encoding",
            "content-length",
            "content-type",
            "expect",
            "host",
            "keep-alive",
            "proxy-connection",
            "te",
            "trailer",
            "transfer-encoding",
            "upgrade",
        ];
        let name: HeaderName = name.parse().map_err(|_| "is not a valid header name")?;
        if OURS.contains(&name.as_str()) {
            return Err("is a header that only the gateway sets; remove it");
        }
        let value = (value.is_ascii().then(|| sensitive(value)).flatten())
            .ok_or("has a value with a line break or another character that no header has")?;
        Ok((name, value))
    }

    /// Adds the key and the operator's headers, over any of the client's.
    pub fn sign(&self, headers: &mut HeaderMap, format: Format) {
        // The gateway reads answers, so it must be able to.
        headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        if format == Format::Messages {
            let version = headers.entry(ANTHROPIC_VERSION);
            version.or_insert(HeaderValue::from_static("2023-06-01"));
        }
        if let Some(key) = &self.key {
            let (name, value) = match key.scheme {
                AuthScheme::Bearer => (AUTHORIZATION, &key.bearer),
                AuthScheme::XApiKey => (X_API_KEY, &key.plain),
                AuthScheme::XGoogApiKey => (HeaderName::from_static("x-goog-api-key"), &key.plain),
                AuthScheme::ApiKey => (HeaderName::from_static("api-key"), &key.plain),
            };
            headers.insert(name, value.clone());
            // Servers that imitate Anthropic differ in which of the two they read.
            if format == Format::Messages && key.scheme == AuthScheme::Bearer {
                headers.insert(X_API_KEY, key.plain.clone());
            }
        }
        for (name, value) in &self.headers {
            headers.insert(name, value.clone());
        }
    }
}

fn sensitive(text: &str) -> Option<HeaderValue> {
    let mut value = HeaderValue::from_str(text).ok()?;
    value.set_sensitive(true);
    Some(value)
}
