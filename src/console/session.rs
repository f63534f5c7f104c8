//! A sign-in. All of it is in the cookie, sealed under the store's master key, so every node knows it.

use std::sync::Arc;

use http::header::COOKIE;
use http::request::Parts;
use http::{HeaderValue, Uri};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::auth::{AdminToken, Scope};
use crate::secret::Digest;
use crate::state::AppState;
use crate::store::Store;
use crate::types::UnixMicros;

const NAME: &str = "llm_gateway_console";
const LIFE: i64 = 12 * UnixMicros::HOUR;

#[derive(Clone)]
pub struct Session {
    pub token: Arc<AdminToken>,
    /// Every form carries it, and another site can't know it.
    pub form_token: Uuid,
}

#[derive(Serialize, Deserialize)]
struct Sealed {
    token: Digest,
    form_token: Uuid,
    until: UnixMicros,
}

impl Session {
    /// The token is looked up each time, so a sign-in has its scopes of now, and ends with it.
    pub fn of(gateway: &AppState, head: &Parts) -> Option<Self> {
        let (master_key, view) = (
            gateway.storage.map(|it| it.store)?.master_key(),
            gateway.snapshot(),
        );
        let open = |cookie: &[u8]| {
            let value = str::from_utf8(cookie)
                .ok()?
                .trim()
                .strip_prefix(NAME)?
                .strip_prefix('=')?;
            let sealed: Sealed = serde_json::from_slice(&master_key.open(NAME, value)?).ok()?;
            let token = view.admin_token_with(sealed.token)?;
            (UnixMicros::now() < sealed.until && token.scopes.contains(&Scope::Read)).then_some(
                Self {
                    token,
                    form_token: sealed.form_token,
                },
            )
        };
        let lines = head.headers.get_all(COOKIE).iter();
        (lines.flat_map(|line| line.as_bytes().split(|&b| b == b';'))).find_map(open)
    }
}

pub fn opening_cookie(store: &Store, token: &AdminToken, is_secure: bool) -> HeaderValue {
    let sealed = Sealed {
        token: token.digest,
        form_token: Uuid::new_v4(),
        until: UnixMicros(UnixMicros::now().0 + LIFE),
    };
    let plain = serde_json::to_vec(&sealed).expect("it has only text keys");
    cookie(
        &store.master_key().seal(NAME, &plain),
        LIFE / UnixMicros::SECOND,
        is_secure,
    )
}

pub fn closing_cookie(is_secure: bool) -> HeaderValue {
    cookie("", 0, is_secure)
}

fn cookie(value: &str, seconds: i64, is_secure: bool) -> HeaderValue {
    let secure = if is_secure { "; Secure" } else { "" };
    let text = format!(
        "{NAME}={value}; Path=/console; Max-Age={seconds}; HttpOnly; SameSite=Strict{secure}"
    );
    text.try_into().expect("it is ASCII")
}

/// Whether the browser uses TLS, here or to a proxy in front. Lying about it gains nothing.
pub fn is_secure(gateway: &AppState, head: &Parts) -> bool {
    let starts_with_https = |name| header(head, name).is_some_and(|it| it.starts_with("https"));
    gateway.snapshot().config.startup.has_tls
        || starts_with_https("origin")
        || starts_with_https("x-forwarded-proto")
}

/// With its port, as the browser has it.
pub fn host(head: &Parts) -> Option<&str> {
    header(head, "host").or(Uri::authority(&head.uri).map(|it| it.as_str()))
}

pub fn header<'a>(head: &'a Parts, name: &str) -> Option<&'a str> {
    head.headers.get(name)?.to_str().ok()
}
