//! One request of someone who is signed in.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::extract::{FromRequestParts, Path};
use http::StatusCode;
use http::request::Parts;
use http::uri::Authority;

use super::session::{self, Session};
use crate::auth::{AdminToken, Scope};
use crate::state::AppState;
use crate::telemetry::RequestId;

#[derive(Clone)]
pub struct Visit {
    pub(super) gateway: &'static AppState,
    pub(super) id: RequestId,
    session: Session,
    pub path: String,
    pub query: Typed,
    /// `None` unless it is a POST.
    pub posted: Option<Typed>,
    pub is_secure: bool,
    host: Option<Authority>,
}

/// The fields of a form or a query, without the space around them.
#[derive(Clone, Default)]
pub struct Typed(pub BTreeMap<String, String>);

impl Typed {
    pub fn parse(encoded: &[u8]) -> Self {
        let field = |(name, value): (_, std::borrow::Cow<str>)| {
            (String::from(name), value.trim().replace("\r\n", "\n"))
        };
        Self(form_urlencoded::parse(encoded).map(field).collect())
    }

    pub fn query(head: &Parts) -> Self {
        Self::parse(head.uri.query().unwrap_or_default().as_bytes())
    }

    /// Empty if it is missing.
    pub fn get(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    pub fn pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0
            .iter()
            .map(|(name, value)| (name.as_str(), value.as_str()))
    }
}

impl Visit {
    pub fn new(
        gateway: &'static AppState,
        id: RequestId,
        session: Session,
        head: &Parts,
        posted: Option<Typed>,
    ) -> Self {
        Self {
            gateway,
            id,
            session,
            path: head.uri.path().to_owned(),
            query: Typed::query(head),
            posted,
            is_secure: session::is_secure(gateway, head),
            host: session::host(head).and_then(|host| host.parse().ok()),
        }
    }

    pub fn token(&self) -> &Arc<AdminToken> {
        &self.session.token
    }

    pub fn form_token(&self) -> String {
        self.session.form_token.simple().to_string()
    }

    pub fn may_write(&self) -> bool {
        self.token().scopes.contains(&Scope::Write)
    }

    pub fn is_system(&self) -> bool {
        self.token().is_system()
    }

    /// Where clients call the gateway, as far as this browser's view of it tells.
    pub fn gateway_url(&self) -> String {
        let (view, scheme) = (
            self.gateway.snapshot(),
            if self.is_secure { "https" } else { "http" },
        );
        let fixed = &view.config.startup;
        match &self.host {
            Some(host) if fixed.admin_listen.is_none() => format!("{scheme}://{host}"),
            host => {
                let name = host.as_ref().map_or("localhost", Authority::host);
                format!("{scheme}://{name}:{}", fixed.listen.port)
            }
        }
    }
}

impl<S: Sync> FromRequestParts<S> for Visit {
    type Rejection = StatusCode;

    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Self, StatusCode> {
        head.extensions.remove().ok_or(StatusCode::FORBIDDEN)
    }
}

/// The `{id}` of a path. It goes into the API's paths, so one with other characters is that of nothing.
pub struct Id(pub String);

impl<S: Send + Sync> FromRequestParts<S> for Id {
    type Rejection = StatusCode;

    async fn from_request_parts(head: &mut Parts, state: &S) -> Result<Self, StatusCode> {
        let id = Path::<String>::from_request_parts(head, state).await.ok();
        let is_plain = |id: &String| {
            id.bytes()
                .all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b))
        };
        Ok(Self(
            id.map(|Path(id)| id).filter(is_plain).unwrap_or("-".into()),
        ))
    }
}
