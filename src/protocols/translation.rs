//! Turns a client's request into one of another dialect. Only here are all dialects known at once.

use std::sync::LazyLock;

use bytes::Bytes;
use memchr::memmem::Finder;

use super::gemini::embeddings::{self, Embedding};
use super::neutral::{Reader, ReasoningSignature, ResponseBuilder, ToolNames, Writer};
use super::{Dialect, Format, chat, converse, gemini, messages, responses};
use crate::json::{Json, Member, Value, object};
use crate::types::ApiError;

/// A model, and what its provider takes.
pub struct TranslationTarget<'a> {
    pub dialect: Dialect,
    pub model: &'a str,
    pub max_output_tokens: Option<u64>,
    /// What chat's output cap is called there.
    pub cap_field: &'static str,
    pub takes_stream_options: bool,
    /// It refuses any field that it does not know, and most ids.
    pub takes_only_basics: bool,
    pub takes_cache_control: bool,
    pub is_openai: bool,
    /// It may refuse a request that mentions reasoning.
    pub may_not_reason: bool,
    pub is_vertex: bool,
}

pub struct Translation {
    pub call: ProviderCall,
    pub body: Bytes,
    /// The client's fields that are left out.
    pub dropped: Vec<String>,
    pub response: ResponseTranslation,
}

/// What to ask for at the provider.
#[derive(Clone, Copy)]
pub enum ProviderCall {
    /// The body names the model, and says whether to stream.
    Path(&'static str, Format),
    /// A method of one of Google's models.
    Google(&'static str, Option<&'static str>),
    /// An action of one of Bedrock's.
    Bedrock(&'static str),
}

/// What is needed to translate the answer.
#[derive(Clone)]
pub struct ResponseTranslation {
    pub(super) client: Dialect,
    pub(super) provider: Dialect,
    pub(super) model: String,
    pub streams: bool,
    omits_usage: bool,
    names: ToolNames,
    pub(super) embedding: Option<Embedding>,
}

impl Translation {
    /// `fields` are the request's members that are not null. `size` is about that of the result.
    pub fn of(
        from: Format,
        fields: &[(String, Value<'_>)],
        size: usize,
        to: &TranslationTarget<'_>,
    ) -> Result<Self, ApiError> {
        let mut body = String::with_capacity(size);
        let mut way_back = ResponseTranslation {
            client: from.dialect().unwrap_or(Dialect::Chat),
            provider: to.dialect,
            model: to.model.to_owned(),
            streams: false,
            omits_usage: false,
            names: ToolNames::default(),
            embedding: None,
        };
        let mut request = match from {
            Format::Chat => chat::read_request::read(fields)?,
            Format::Messages => messages::read_request::read(fields)?,
            Format::Responses => responses::read_request::read(fields)?,
            Format::Media => {
                let (method, embedding, dropped) =
                    embeddings::write_request(fields, to, &mut body)?;
                way_back.embedding = Some(embedding);
                let (call, body) = (ProviderCall::Google(method, None), body.into());
                return Ok(Self {
                    call,
                    body,
                    dropped,
                    response: way_back,
                });
            }
        };
        way_back.names = request.fit_tools()?;
        (way_back.streams, way_back.omits_usage) = (request.streams, request.omits_usage);
        let call = to.dialect.call(request.streams);
        let write = match to.dialect {
            Dialect::Chat => chat::write_request::write,
            Dialect::Messages => messages::write_request::write,
            Dialect::Responses => responses::write_request::write,
            Dialect::Gemini => gemini::write_request::write,
            Dialect::Converse => converse::write_request::write,
        };
        let dropped = write(request, to, &mut body)?;
        let body = body.into();
        Ok(Self {
            call,
            body,
            dropped,
            response: way_back,
        })
    }
}

impl ProviderCall {
    /// The client dialect whose headers it needs.
    pub fn format(self) -> Format {
        match self {
            Self::Path(_, format) => format,
            Self::Google(..) | Self::Bedrock(_) => Format::Chat,
        }
    }
}

impl ResponseTranslation {
    pub(super) fn reader(&self) -> Box<dyn Reader> {
        match self.provider {
            Dialect::Chat => Box::new(chat::read_response::Reader::default()),
            Dialect::Messages => Box::new(messages::read_response::Reader::default()),
            Dialect::Responses => Box::new(responses::read_response::Reader::default()),
            Dialect::Gemini => Box::new(gemini::read_response::Reader),
            Dialect::Converse => Box::new(converse::read_response::Reader::default()),
        }
    }

    pub(super) fn into_sink(self) -> ResponseBuilder {
        let writer = self.client.writer(self.omits_usage);
        ResponseBuilder::new(self.client, writer, self.streams, self.model, self.names)
    }
}

impl Dialect {
    /// For an answer that the gateway makes itself.
    pub fn sink(self, model: &str, streams: bool, omits_usage: bool) -> ResponseBuilder {
        ResponseBuilder::new(
            self,
            self.writer(omits_usage),
            streams,
            model.to_owned(),
            ToolNames::default(),
        )
    }

    fn writer(self, omits_usage: bool) -> Box<dyn Writer> {
        match self {
            Self::Messages => Box::new(messages::write_response::Writer),
            Self::Responses => Box::new(responses::write_response::Writer::default()),
            _ => Box::new(chat::write_response::Writer { omits_usage }),
        }
    }

    fn call(self, streams: bool) -> ProviderCall {
        match (self, streams) {
            (Self::Chat, _) => ProviderCall::Path("/chat/completions", Format::Chat),
            (Self::Messages, _) => ProviderCall::Path("/messages", Format::Messages),
            (Self::Responses, _) => ProviderCall::Path("/responses", Format::Responses),
            (Self::Gemini, false) => ProviderCall::Google("generateContent", None),
            (Self::Gemini, true) => ProviderCall::Google("streamGenerateContent", Some("alt=sse")),
            (Self::Converse, false) => ProviderCall::Bedrock("converse"),
            (Self::Converse, true) => ProviderCall::Bedrock("converse-stream"),
        }
    }
}

/// A conversation that began across a translation holds reasoning which the gateway has sealed. A
/// provider of the client's own dialect would refuse that, so this is `turns` without it, if it has
/// any.
pub fn without_foreign_reasoning(turns: Value<'_>) -> Option<String> {
    static MARK: LazyLock<Finder> = LazyLock::new(|| Finder::new(ReasoningSignature::MARK));
    MARK.find(turns.as_json().as_bytes())?;
    let is_foreign = |block: &Value<'_>| {
        let seals = block.pick(["signature", "encrypted_content"]);
        seals
            .into_iter()
            .any(|seal| seal.word().starts_with(ReasoningSignature::MARK))
    };
    let (mut kept, mut has_changed) = (Vec::new(), false);
    for turn in turns.elements() {
        let blocks = turn.get("content").items();
        if !is_foreign(&turn) && !blocks.iter().any(is_foreign) {
            kept.push(Json::from(turn));
            continue;
        }
        has_changed = true;
        if !is_foreign(&turn) && !blocks.iter().all(is_foreign) {
            let content = Json::from_iter(blocks.into_iter().filter(|it| !is_foreign(it)));
            kept.push(object! {"role": turn.get("role"), "content": content});
        }
    }
    has_changed.then(|| Json::Array(kept).render())
}
