//! The headers by which a provider knows that a request is ours.

use http::header::{ACCEPT_ENCODING, AUTHORIZATION};
use http::{HeaderMap, HeaderName, HeaderValue};
use uuid::Uuid;

use super::catalog::AuthScheme;
use super::{Credential, Login, ProviderSpec};
use crate::protocols::Format;
use crate::secret::Redactor;

const X_API_KEY: HeaderName = HeaderName::from_static("x-api-key");
const ANTHROPIC_VERSION: HeaderName = HeaderName::from_static("anthropic-version");
const OPENAI_ORGANIZATION: HeaderName = HeaderName::from_static("openai-organization");
/// Headers that name an account. The file's never go out with a stored credential.
const OF_AN_ACCOUNT: [&str; 7] = [
    "authorization",
    "x-api-key",
    "x-goog-api-key",
    "api-key",
    "cookie",
    "openai-organization",
    "openai-project",
];
/// Parts of the names of headers that hold secrets.
const SECRET_WORDS: [&str; 10] = [
    "auth",
    "cookie",
    "credential",
    "jwt",
    "key",
    "pass",
    "secret",
    "session",
    "signature",
    "token",
];
/// Headers whose values are long, and no secret.
const PUBLIC: [&str; 5] = [
    "anthropic-beta",
    "http-referer",
    "openai-beta",
    "user-agent",
    "x-title",
];
/// Headers that decide where a request goes, or where it ends.
const OF_THE_GATEWAY: [&str; 13] = [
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
const MAX_VALUE_BYTES: usize = 8192;
pub const MAX_CUSTOM_HEADERS: usize = 32;

pub struct Signer {
    headers: HeaderMap,
    /// Servers that imitate Anthropic differ in whether they read this or the bearer.
    also_for_messages: Option<HeaderValue>,
}

impl Signer {
    /// `organization` owns the login; `None` is the operator.
    pub fn new(site: &ProviderSpec, login: &Login, organization: Option<Uuid>) -> Self {
        let scheme = site.provider_type.auth;
        let key = login.secrets.api_key.as_deref();
        let mut headers = HeaderMap::new();
        // The gateway reads answers, so it must be able to.
        headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        let (name, prefix) = match scheme {
            AuthScheme::Bearer => (AUTHORIZATION, "Bearer "),
            AuthScheme::XApiKey => (X_API_KEY, ""),
            AuthScheme::XGoogApiKey => (HeaderName::from_static("x-goog-api-key"), ""),
            AuthScheme::ApiKey => (HeaderName::from_static("api-key"), ""),
        };
        headers.extend(key.and_then(|key| Some((name, sensitive(&[prefix, key].concat())?))));
        let account = login.provider_organization.as_deref().and_then(sensitive);
        headers.extend(account.map(|value| (OPENAI_ORGANIZATION, value)));
        for (name, value) in
            shared_headers(site, login, organization).chain(&login.secrets.custom_headers)
        {
            if let Ok((name, value)) = check_header(name, value) {
                headers.insert(name, value);
            }
        }
        Self {
            headers,
            also_for_messages: key
                .filter(|_| scheme == AuthScheme::Bearer)
                .and_then(sensitive),
        }
    }

    /// Adds its headers, over any of the client's.
    pub fn sign(&self, headers: &mut HeaderMap, format: Format) {
        if format == Format::Messages {
            let version = headers.entry(ANTHROPIC_VERSION);
            version.or_insert(HeaderValue::from_static("2023-06-01"));
            if let Some(key) = &self.also_for_messages {
                headers.insert(X_API_KEY, key.clone());
            }
        }
        for (name, value) in &self.headers {
            headers.insert(name, value.clone());
        }
    }
}

/// Knows every secret that is sent with `login`, which is `credential`'s or else the file's.
pub fn redactor(site: &ProviderSpec, login: &Login, credential: Option<&Credential>) -> Redactor {
    let organization = credential.and_then(|credential| credential.organization_id);
    // Hiding the file's `x-team: platform` would only garble errors. Stored headers are all secret.
    let shared = shared_headers(site, login, organization).filter(|(n, v)| looks_secret(n, v));
    let own = (login.secrets.custom_headers.iter())
        .filter(|(name, value)| credential.is_some() || looks_secret(name, value));
    let mut redactor = Redactor::default();
    if let Some(key) = &login.secrets.api_key {
        redactor.add(without_scheme(key));
    }
    for (_, value) in shared.chain(own) {
        redactor.add_of_any_length(without_scheme(value));
    }
    redactor
}

fn without_scheme(secret: &str) -> &str {
    secret.strip_prefix("Bearer ").unwrap_or(secret)
}

/// Those of the file's headers that go out with any login. They belong to the file's host, so a
/// login with a host of its own gets none; and an organization must not get in on their secrets.
fn shared_headers<'a>(
    site: &'a ProviderSpec,
    login: &'a Login,
    organization: Option<Uuid>,
) -> impl Iterator<Item = (&'a String, &'a String)> {
    (site.login.secrets.custom_headers.iter()).filter(move |(name, value)| {
        let is_withheld = organization.is_some() && looks_secret(name, value);
        login.base_url.is_none() && !OF_AN_ACCOUNT.contains(&name.as_str()) && !is_withheld
    })
}

/// `name` is in lower case, as [`check_header`] gives it.
fn looks_secret(name: &str, value: &str) -> bool {
    let has_scheme = value.starts_with("Bearer ") || value.starts_with("Basic ");
    let is_long = value.len() >= 16 && !PUBLIC.contains(&name);
    has_scheme || is_long || SECRET_WORDS.iter().any(|word| name.contains(word))
}

/// Checks a key, or any other text that goes into a header. The error does not quote it.
pub fn check_header_value(value: &str) -> Result<HeaderValue, &'static str> {
    let is_plain = value.bytes().all(|b| b.is_ascii_graphic() || b == b' ');
    (sensitive(value).filter(|_| is_plain && (1..=MAX_VALUE_BYTES).contains(&value.len())))
        .ok_or("must be one line of up to 8,192 ASCII characters; paste it again")
}

/// A header that an operator may add.
pub fn check_header(name: &str, value: &str) -> Result<(HeaderName, HeaderValue), &'static str> {
    let name: HeaderName = name.parse().map_err(|_| "is not a valid header name")?;
    if OF_THE_GATEWAY.contains(&name.as_str()) {
        return Err("is a header that only the gateway sets; remove it");
    }
    Ok((name, check_header_value(value)?))
}

fn sensitive(text: &str) -> Option<HeaderValue> {
    let mut value = HeaderValue::from_str(text).ok()?;
    value.set_sensitive(true);
    Some(value)
}
