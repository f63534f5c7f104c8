//! The headers by which a provider knows that a request is ours.

use http::header::{ACCEPT_ENCODING, AUTHORIZATION};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::catalog::AuthScheme;
use super::{Login, Site};
use crate::dialects::Format;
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
    pub fn new(site: &Site, scheme: AuthScheme, login: &Login) -> Self {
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
        let organization = login.provider_organization.as_deref().and_then(sensitive);
        headers.extend(organization.map(|value| (OPENAI_ORGANIZATION, value)));
        for (name, value) in custom_headers(site, login) {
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

/// Knows every secret that a signer for `login` sends.
pub fn redactor(site: &Site, login: &Login) -> Redactor {
    let mut redactor = Redactor::default();
    // Hiding the value of `x-team: platform` would only garble errors.
    let is_secret = |(name, value): &(&String, &String)| {
        let name = name.to_lowercase();
        let words = ["key", "token", "auth", "secret", "cookie", "password"];
        value.len() >= 16 || words.iter().any(|word| name.contains(word))
    };
    let values = custom_headers(site, login)
        .filter(is_secret)
        .map(|(_, value)| value);
    for secret in login.secrets.api_key.iter().chain(values) {
        redactor.add(secret.strip_prefix("Bearer ").unwrap_or(secret));
    }
    redactor
}

/// The file's headers belong to its host, so a login with a host of its own gets none of them.
fn custom_headers<'a>(
    site: &'a Site,
    login: &'a Login,
) -> impl Iterator<Item = (&'a String, &'a String)> {
    let shared = (site.login.secrets.custom_headers.iter()).filter(|(name, _)| {
        login.base_url.is_none() && !OF_AN_ACCOUNT.iter().any(|n| name.eq_ignore_ascii_case(n))
    });
    shared.chain(&login.secrets.custom_headers)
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
