//! A client's request body: checked once, and passed on as slices of itself.
//!
//! The gateway and the provider must never disagree on what a body asks for. Parsers differ on
//! repeated names, letter case and loose syntax, so whatever could be read two ways is refused.

mod demand;
mod edits;
mod fields;
#[cfg(test)]
mod fuzz;
mod json_body;
mod multipart;
mod turns;

use std::borrow::Cow;
use std::ops::Range;

use bytes::Bytes;
use http::HeaderValue;

pub use demand::{MediaUnits, UsageEstimate};
pub use edits::Edits;

use crate::json::{self, Value};
use crate::types::ApiError;
use crate::types::Operation;
use json_body::JsonLayout;
use multipart::FormLayout;

const MAX_MODEL_BYTES: usize = 512;
const JSON: HeaderValue = HeaderValue::from_static("application/json");

pub struct RequestBody {
    operation: &'static Operation,
    bytes: Bytes,
    content_type: HeaderValue,
    model: Option<String>,
    streams: bool,
    layout: Layout,
}

enum Layout {
    Json(JsonLayout),
    Form(FormLayout),
}

/// What either syntax says, before the defaults.
struct Reading<L> {
    model: Option<String>,
    streams: bool,
    layout: L,
}

/// Bytes to put in place of a span of the body.
struct Splice(Range<usize>, Bytes);

impl RequestBody {
    pub fn scan(
        operation: &'static Operation,
        content_type: Option<&HeaderValue>,
        bytes: Bytes,
    ) -> Result<Self, ApiError> {
        let (model, streams, layout, content_type) = match content_type {
            Some(form) if multipart::is_announced_by(form) => {
                let Reading {
                    model,
                    streams,
                    layout,
                } = multipart::read(&bytes, form, operation.kind)?;
                (model, streams, Layout::Form(layout), form.clone())
            }
            declared => {
                let Reading {
                    model,
                    streams,
                    layout,
                } = json_body::read(&bytes, operation.kind)?;
                // Under another type or charset, the provider might read these bytes another way.
                let content_type = declared.filter(|value| is_utf8_json(value));
                let content_type = content_type.cloned().unwrap_or(JSON);
                (model, streams, Layout::Json(layout), content_type)
            }
        };
        let model = model.or_else(|| operation.default_model.map(str::to_owned));
        // Clients written in Go send an empty name for none.
        let model = model.filter(|name| !name.is_empty());
        model.as_deref().map(check_model_name).transpose()?;
        Ok(Self {
            operation,
            bytes,
            content_type,
            model,
            streams,
            layout,
        })
    }

    pub fn operation(&self) -> &'static Operation {
        self.operation
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn content_type(&self) -> &HeaderValue {
        &self.content_type
    }

    pub fn model(&self) -> Option<&str> {
        self.model.as_deref()
    }

    pub fn streams(&self) -> bool {
        self.streams
    }

    /// Whether this asks for a chat stream that, as it stands, would report no usage.
    pub fn streams_without_usage(&self) -> bool {
        matches!(&self.layout, Layout::Json(layout) if layout.usage_splice().is_some())
    }

    /// The models that the request's hosted tools name: a provider calls those too.
    pub fn tool_models(&self) -> Result<Vec<String>, ApiError> {
        (self.field("tools")).map_or(Ok(Vec::new()), json_body::tool_models)
    }

    pub fn has_tools(&self) -> bool {
        let inside = |tools: Value<'_>| Some(tools.as_json().strip_prefix('[')?.trim() != "]");
        // Codex offers its tools in an item. Inside a text, the quotes would be escaped.
        let has_item = |input: Value<'_>| input.as_json().contains(r#""additional_tools""#);
        self.field("tools").and_then(inside) == Some(true)
            || self.field("input").is_some_and(has_item)
    }

    /// What the client calls this conversation, or failing that its end user.
    pub fn conversation(&self) -> Option<Cow<'_, str>> {
        let cache_key = self.field("prompt_cache_key").and_then(Value::as_str);
        (cache_key.filter(|key| !key.is_empty())).or_else(|| self.end_user())
    }

    /// A field that the gateway acts on, unless it is absent or null.
    fn field(&self, name: &str) -> Option<Value<'_>> {
        let Layout::Json(layout) = &self.layout else {
            return None;
        };
        Value::at(&self.bytes, layout.span_of(name)?).filter(|value| !value.is_null())
    }

    /// Its members that are not null, as the `edits` leave them.
    pub fn members<'a>(&'a self, edits: &'a Edits) -> Result<Vec<(String, Value<'a>)>, ApiError> {
        let edited = |(name, json): &'a (&str, String)| {
            Some((name.to_string(), json::parse(json.as_bytes()).ok()?))
        };
        let mut members: Vec<_> = edits.members.iter().filter_map(edited).collect();
        let Layout::Json(layout) = &self.layout else {
            return Err(ApiError::bad_request(
                json::JsonError::NotAnObject.about_a_body(),
            ));
        };
        let read = layout.each_member(&self.bytes, |name, value| {
            if !value.is_null() && !edits.members.iter().any(|(edited, _)| *edited == name) {
                members.push((name.to_owned(), value));
            }
        });
        read.map_err(|error| ApiError::bad_request(error.about_a_body()))?;
        Ok(members)
    }

    /// The body for the provider: it names `model`, and has the `edits`. Every other byte is the
    /// client's, and none is copied.
    pub fn rewrite(&self, model: &str, edits: &Edits) -> Vec<Bytes> {
        let is_renamed = Some(model) != self.model();
        let mut splices: Vec<_> = match &self.layout {
            Layout::Json(layout) => (edits.members.iter())
                .map(|(name, json)| layout.member_splice(name, json))
                .chain(layout.model_splice(model, is_renamed))
                .chain(layout.usage_splice().filter(|_| edits.asks_for_usage))
                .collect(),
            Layout::Form(layout) => layout.model_splice(model, is_renamed).into_iter().collect(),
        };
        splices.sort_by_key(|Splice(span, _)| span.start);

        let mut segments = Vec::new();
        let mut done = 0;
        for Splice(span, replacement) in splices {
            segments.extend([self.bytes.slice(done..span.start), replacement]);
            done = span.end;
        }
        segments.push(self.bytes.slice(done..));
        segments
    }
}

fn is_utf8_json(content_type: &HeaderValue) -> bool {
    const SPELLINGS: [&str; 3] = [
        "application/json",
        "application/json; charset=utf-8",
        "application/json;charset=utf-8",
    ];
    (SPELLINGS.iter()).any(|s| s.as_bytes().eq_ignore_ascii_case(content_type.as_bytes()))
}

pub fn is_model_name(name: &str) -> bool {
    !name.is_empty() && check_model_name(name).is_ok()
}

fn check_model_name(model: &str) -> Result<(), ApiError> {
    let complaint = if model.len() > MAX_MODEL_BYTES {
        "is longer than 512 bytes"
    } else if model.trim() != model || model.contains(char::is_control) {
        // A provider that trims the name would serve a model that no pattern was tried on.
        "has a control character, or a space at one end; remove it"
    } else if model.contains(',') {
        // LiteLLM would call each of them.
        "has a comma; name one model"
    } else {
        return Ok(());
    };
    Err(ApiError::invalid_field("model", complaint))
}

#[cfg(test)]
mod tests;
