//! Reads a JSON request body.

use std::ops::Range;

use bytes::Bytes;

use super::fields::{Field, HINTS, Role, Seen, reads_as};
use super::{Reading, Splice, is_model_name};
use crate::json::{self, Value};
use crate::protocols::Format;
use crate::types::ApiError;
use crate::types::ApiKind;

const MAX_COMMAS: usize = 10_000;
/// A shorter value is soon scanned again.
const LONG_BYTES: usize = 4096;

#[derive(Default)]
pub struct JsonLayout {
    model: Option<Range<usize>>,
    /// The edit that would make the stream report usage, if it needs one.
    usage_edit: Option<(Range<usize>, &'static str)>,
    /// Where the values of the fields that the gateway acts on are.
    fields: Vec<(&'static str, Range<usize>)>,
    /// Those directly inside the members. Past the limit, some are missing.
    commas: Vec<usize>,
    /// Just after the opening brace.
    start: usize,
    is_empty: bool,
}

pub fn read(body: &[u8], endpoint: ApiKind) -> Result<Reading<JsonLayout>, ApiError> {
    let mut reader = Reader::default();
    let mut verdict = Ok(());
    let mut commas = Vec::new();
    let member = |name: &str, value| {
        if verdict.is_ok() {
            verdict = reader.read(name, value, endpoint);
        }
    };
    let comma = |at| commas.extend((commas.len() <= MAX_COMMAS).then_some(at));
    json::each_member_and_comma(body, member, comma)
        .map_err(|error| ApiError::bad_request(error.about_a_body()))?;
    verdict?;

    let usage_edit = match reader.end {
        Some(end) if reader.streams && Format::of(endpoint) == Format::Chat => {
            usage_edit(reader.stream_options, end)?
        }
        _ => None,
    };
    Ok(Reading {
        streams: reader.streams,
        layout: JsonLayout {
            model: reader.model.as_ref().map(|(_, span)| span.clone()),
            usage_edit,
            fields: reader.fields,
            commas,
            start: body.len() - body.trim_ascii_start().len() + 1,
            is_empty: reader.end.is_none(),
        },
        model: reader.model.map(|(name, _)| name),
    })
}

#[derive(Default)]
struct Reader<'a> {
    seen: Seen,
    model: Option<(String, Range<usize>)>,
    streams: bool,
    stream_options: Option<Value<'a>>,
    fields: Vec<(&'static str, Range<usize>)>,
    /// Where the last member ends.
    end: Option<usize>,
}

impl<'a> Reader<'a> {
    fn read(&mut self, name: &str, value: Value<'a>, endpoint: ApiKind) -> Result<(), ApiError> {
        self.end = Some(value.span().end);
        let Some(field) = self.seen.meet(name)? else {
            let hint = HINTS.into_iter().find(|hint| *hint == name);
            self.fields.extend(hint.map(|hint| (hint, value.span())));
            return Ok(());
        };
        if field.role != Role::Model {
            self.fields.push((field.name, value.span()));
        }
        let flag = || (value.as_bool()).ok_or_else(|| field.refuse("must be true or false"));
        match field.role {
            Role::Model => {
                let name = (value.as_str()).ok_or_else(|| field.refuse("must be a string"))?;
                self.model = Some((name.into_owned(), value.span()));
            }
            Role::StreamOptions => self.stream_options = Some(value),
            // SDKs write null for what their caller left out.
            _ if value.is_null() => {}
            Role::Stream => self.streams = flag()?,
            Role::Count if value.as_number().is_some_and(|n| n.fract() == 0.0) => {}
            Role::Count => return Err(field.refuse("must be a whole number")),
            // For images it is the backdrop: "transparent", "opaque" or "auto".
            Role::Background if endpoint == ApiKind::Images && value.as_str().is_some() => {}
            Role::Background if !flag()? => {}
            Role::Noted => {}
            Role::ExtraBody => refuse_if_inside(field, value, |name| {
                !matches!(Seen::default().meet(name), Ok(None))
            })?,
            Role::ProviderOptions => refuse_if_inside(field, value, |name| name == "gateway")?,
            Role::Background | Role::PicksModel | Role::PicksHost => {
                return Err(field.refuse_as_bypass());
            }
        }
        Ok(())
    }
}

fn refuse_if_inside(
    field: Field,
    value: Value<'_>,
    is_bypass: impl Fn(&str) -> bool,
) -> Result<(), ApiError> {
    let mut found = !value.is_object();
    value.each_member(|name, _| found |= is_bypass(name));
    if found {
        Err(field.refuse_as_bypass())
    } else {
        Ok(())
    }
}

fn usage_edit(
    options: Option<Value<'_>>,
    end: usize,
) -> Result<Option<(Range<usize>, &'static str)>, ApiError> {
    let refuse = |complaint| ApiError::invalid_field("stream_options", complaint);
    let Some(options) = options else {
        return Ok(Some((
            end..end,
            r#","stream_options":{"include_usage":true}"#,
        )));
    };
    if !options.is_object() && !options.is_null() {
        return Err(refuse("must be an object"));
    }
    let (mut members, mut flag, mut is_ambiguous) = (0, None, false);
    options.each_member(|name, value| {
        members += 1;
        if reads_as(name, "include_usage") {
            is_ambiguous |= flag.replace(value).is_some() || name != "include_usage";
        }
    });
    let inside = options.span().start + 1;
    match flag {
        _ if is_ambiguous => Err(refuse("must have `include_usage` once, in that spelling")),
        None if members == 0 => Ok(Some((options.span(), r#"{"include_usage":true}"#))),
        None => Ok(Some((inside..inside, r#""include_usage":true,"#))),
        Some(flag) => match flag.as_bool() {
            Some(true) => Ok(None),
            None if !flag.is_null() => Err(refuse("must have `include_usage` as true or false")),
            _ => Ok(Some((flag.span(), "true"))),
        },
    }
}

impl JsonLayout {
    pub fn model_splice(&self, model: &str, is_renamed: bool) -> Option<Splice> {
        let quoted = || serde_json::Value::from(model).to_string();
        match &self.model {
            Some(span) => is_renamed.then(|| Splice(span.clone(), quoted().into())),
            None => {
                let comma = if self.is_empty { "" } else { "," };
                let member = format!(r#""model":{}{comma}"#, quoted());
                Some(Splice(self.start..self.start, member.into()))
            }
        }
    }

    pub fn span_of(&self, field: &str) -> Option<Range<usize>> {
        let (_, span) = self.fields.iter().find(|(name, _)| *name == field)?;
        Some(span.clone())
    }

    /// Visits the members. The longest, which is nearly all of an agent's request, is not scanned again.
    pub fn each_member<'a>(
        &self,
        body: &'a [u8],
        mut visit: impl FnMut(&str, Value<'a>),
    ) -> Result<(), json::JsonError> {
        let longest = self
            .fields
            .iter()
            .map(|(_, span)| span)
            .max_by_key(|span| span.len());
        let Some(long) = longest.filter(|span| span.len() > LONG_BYTES) else {
            return json::each_member(body, visit);
        };
        let without_it = [&body[..long.start], b"0", &body[long.end..]].concat();
        let place = |at| {
            if at > long.start {
                at + long.len() - 1
            } else {
                at
            }
        };
        json::each_member(&without_it, |name, value| {
            let span = place(value.span().start)..place(value.span().end);
            Value::at(body, span)
                .into_iter()
                .for_each(|value| visit(name, value));
        })
    }

    /// Where the elements of the array at `array` are, with the space around them.
    pub fn elements_in(&self, body: &[u8], array: Range<usize>) -> Vec<Range<usize>> {
        if self.commas.len() > MAX_COMMAS {
            let mut spans = Vec::new();
            Value::at(body, array).inspect(|it| it.each_element(|it| spans.push(it.span())));
            return spans;
        }
        let commas = self.commas.iter().copied().filter(|at| array.contains(at));
        let mut start = array.start + 1;
        let span = |end| std::mem::replace(&mut start, end + 1)..end;
        commas.chain([array.end - 1]).map(span).collect()
    }

    /// It leaves a comma, so some member must follow: the model, if no other.
    pub fn member_splice(&self, name: &str, json: &str) -> Splice {
        match self.span_of(name) {
            Some(span) => Splice(span, json.to_owned().into()),
            None => Splice(
                self.start..self.start,
                format!(r#""{name}":{json},"#).into(),
            ),
        }
    }

    pub fn usage_splice(&self) -> Option<Splice> {
        let (span, text) = self.usage_edit.clone()?;
        Some(Splice(span, Bytes::from_static(text.as_bytes())))
    }
}

pub fn tool_models(tools: Value<'_>) -> Result<Vec<String>, ApiError> {
    let mut models = Vec::new();
    tools.each_element(|tool| {
        tool.each_member(|name, value| {
            if reads_as(name, "model") && !value.is_null() {
                models.push(value.as_str().unwrap_or_default().into_owned());
            }
        });
    });
    if !models.iter().all(|model| is_model_name(model)) {
        return Err(ApiError::invalid_field(
            "tools",
            "has a `model` that is no model name",
        ));
    }
    Ok(models)
}
