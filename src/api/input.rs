//! Bodies, queries and ids. An error names its field, and never quotes the value.

use axum::extract::{FromRequest, FromRequestParts, Request};
use bytes::Bytes;
use http::request::Parts;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use uuid::Uuid;

use super::access::Ownership;
use super::error::Named;
use super::{AdminError, MAX_BODY_BYTES};
use crate::auth::{Organization, check_name};
use crate::secret::shown;

/// A JSON object, before it is read as anything.
#[derive(Default)]
pub struct Body(Map<String, Value>);

impl Body {
    pub fn parse(bytes: &[u8]) -> Result<Self, AdminError> {
        let bytes = without_bom(bytes);
        let (mut members, mut flaw) = (Map::new(), None);
        let scanned = crate::json::each_member(bytes, |name, value| {
            let complaint = match serde_json::from_slice(&bytes[value.span()]) {
                Ok(value) => members
                    .insert(name.to_owned(), value)
                    .map(|_| "is given twice"),
                Err(_) => Some("holds a value that can't be read"),
            };
            flaw = flaw
                .take()
                .or(complaint.map(|c| AdminError::field(shown(name), c)));
        });
        scanned.map_err(|error| AdminError::bad_request(error.about_a_body()))?;
        flaw.map_or(Ok(Self(members)), Err)
    }

    /// For a body that has been parsed.
    pub fn member_as_written(bytes: &Bytes, name: &str) -> Bytes {
        let mut member = Bytes::new();
        let _ = crate::json::each_member(without_bom(bytes), |candidate, value| {
            if candidate == name {
                member = bytes.slice_ref(value.as_json().as_bytes());
            }
        });
        member
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    pub fn read<T: DeserializeOwned>(&self) -> Result<T, AdminError> {
        serde_path_to_error::deserialize(Value::Object(self.0.clone())).map_err(explain)
    }

    /// `current`, with the fields that the body gives in place of its own. So a change is checked
    /// by the very code that checks a new record.
    pub fn over<T: Serialize + DeserializeOwned>(&self, current: &T) -> Result<T, AdminError> {
        let mut merged = match serde_json::to_value(current) {
            Ok(Value::Object(fields)) => fields,
            _ => unreachable!("a form is a struct"),
        };
        merged.extend(self.0.clone());
        Self(merged).read()
    }
}

impl<S: Sync> FromRequest<S> for Body {
    type Rejection = AdminError;

    async fn from_request(request: Request, _: &S) -> Result<Self, AdminError> {
        let bytes = axum::body::to_bytes(request.into_body(), MAX_BODY_BYTES).await;
        Self::parse(&bytes.unwrap_or_default())
    }
}

pub struct Query<T>(pub T);

impl<S: Sync, T: DeserializeOwned> FromRequestParts<S> for Query<T> {
    type Rejection = AdminError;

    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Self, AdminError> {
        let pairs = form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes());
        let query = serde_urlencoded::Deserializer::new(pairs);
        serde_path_to_error::deserialize(query)
            .map(Self)
            .map_err(explain)
    }
}

/// The `{id}` of a path: a UUID, or its 32 digits after a prefix such as `pk_`. Any other text is
/// the id of nothing.
pub struct Id(pub Uuid);

impl Id {
    pub fn parse(text: &str) -> Self {
        let digits = text.split_once('_').map_or(text, |(_, digits)| digits);
        Self(Organization::parse_id(digits).unwrap_or_default())
    }
}

impl<S: Send + Sync> FromRequestParts<S> for Id {
    type Rejection = AdminError;

    async fn from_request_parts(head: &mut Parts, state: &S) -> Result<Self, AdminError> {
        let text = axum::extract::Path::<String>::from_request_parts(head, state).await;
        Ok(Self::parse(text.as_deref().map_or("", String::as_str)))
    }
}

fn without_bom(bytes: &[u8]) -> &[u8] {
    bytes.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(bytes)
}

fn explain<E: std::fmt::Display>(error: serde_path_to_error::Error<E>) -> AdminError {
    AdminError::bad_request(crate::json::complaint(error))
}

pub fn name(text: &str) -> Result<String, AdminError> {
    let name = text.trim();
    check_name(name).named("name").map(|()| name.to_owned())
}

pub fn description(text: Option<String>) -> Result<Option<String>, AdminError> {
    match text {
        Some(text) if text.chars().count() > 4000 => {
            Err(AdminError::field("description", "is over 4,000 characters"))
        }
        text => Ok(text),
    }
}

pub fn unchanged<T: PartialEq>(field: &str, old: T, new: T) -> Result<(), AdminError> {
    let complaint = "never changes; create another record instead";
    (old == new).then_some(()).ok_or(complaint).named(field)
}

pub fn same_owner(old: Option<Uuid>, scope: Ownership, id: Option<&str>) -> Result<(), AdminError> {
    unchanged("scope", Ownership::of(old), scope)?;
    unchanged("organizationId", old, id.map(|id| Id::parse(id).0))
}

pub fn yes() -> bool {
    true
}
