//! A request for a model's next turn. Its texts are slices of the client's body.

use std::fmt::Display;

use super::{Hints, Media, ReasoningSignature, ToolName};
use crate::json::{self, Json, Member, Text, Value, object};
use crate::types::ApiError;

#[derive(Default)]
pub struct Request<'a> {
    pub messages: Vec<Message<'a>>,
    pub tools: Vec<Tool<'a>>,
    pub tool_choice: Option<ToolChoice>,
    pub allows_parallel_calls: Option<bool>,
    pub format: Option<OutputFormat<'a>>,
    pub max_tokens: Option<u64>,
    pub stop: Vec<Text<'a>>,
    pub reasoning: Option<Reasoning>,
    pub streams: bool,
    /// A chat stream has usage only if its client asks.
    pub omits_usage: bool,
    pub hints: Hints<'a>,
}

pub struct Message<'a> {
    pub role: Role,
    pub blocks: Vec<Block<'a>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    System,
    /// Tools' results are the user's.
    User,
    Assistant,
}

pub struct Block<'a> {
    pub content: Content<'a>,
    /// Anthropic's `cache_control`.
    pub cache: Option<Value<'a>>,
}

pub enum Content<'a> {
    Text(Text<'a>),
    Media(Media<'a>),
    Reasoning(Text<'a>, ReasoningSignature),
    Call {
        id: String,
        tool: ToolName,
        arguments: Arguments<'a>,
    },
    Result {
        id: String,
        blocks: Vec<Block<'a>>,
        is_error: bool,
    },
}

pub enum Arguments<'a> {
    Object(Value<'a>),
    /// JSON in a string, which a model may have got wrong.
    Encoded(Text<'a>),
    /// A custom tool's input.
    FreeText(Text<'a>),
}

pub struct Tool<'a> {
    pub name: ToolName,
    pub description: Text<'a>,
    pub parameters: Option<Value<'a>>,
    pub is_strict: bool,
    pub cache: Option<Value<'a>>,
}

pub enum ToolChoice {
    Auto,
    None,
    Required,
    Tool(ToolName),
}

pub enum OutputFormat<'a> {
    AnyObject,
    Schema {
        name: Text<'a>,
        description: Text<'a>,
        schema: Value<'a>,
        is_strict: bool,
    },
}

#[derive(Clone, Copy)]
pub struct Reasoning {
    pub effort: Effort,
    /// In tokens, where the client gave it so.
    pub budget: Option<u64>,
    /// The client has left it to the model, so one that can't reason will do.
    pub is_optional: bool,
    /// What the client calls it.
    pub field: &'static str,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effort {
    None,
    Minimal,
    Low,
    Medium,
    High,
    ExtraHigh,
    Max,
}

impl Effort {
    const ALL: [(Self, &str, u64); 7] = [
        (Self::None, "none", 0),
        (Self::Minimal, "minimal", 1024),
        (Self::Low, "low", 2048),
        (Self::Medium, "medium", 8192),
        (Self::High, "high", 16_384),
        (Self::ExtraHigh, "xhigh", 24_576),
        (Self::Max, "max", 24_576),
    ];

    pub fn read(field: &'static str, name: &str) -> Result<Self, ApiError> {
        let known = Self::ALL.iter().find(|(_, known, _)| *known == name);
        let complaint = "must have an effort of none, minimal, low, medium, high, xhigh or max";
        (known.map(|it| it.0)).ok_or_else(|| ApiError::invalid_field(field, complaint))
    }

    /// Among those that every reasoning model has.
    pub fn of_budget(tokens: u64) -> Self {
        match tokens {
            ..4096 => Self::Low,
            4096..16_384 => Self::Medium,
            _ => Self::High,
        }
    }

    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].1
    }
}

impl Reasoning {
    pub fn of(effort: Effort, field: &'static str) -> Self {
        Self {
            effort,
            budget: None,
            is_optional: false,
            field,
        }
    }

    pub fn tokens(self) -> u64 {
        self.budget.unwrap_or(Effort::ALL[self.effort as usize].2)
    }
}

impl<'a> Request<'a> {
    /// Joins the last message if that has this role: several results make one turn.
    pub fn add(&mut self, role: Role, blocks: impl IntoIterator<Item = Block<'a>>) {
        let blocks = blocks.into_iter().filter(|block| !block.is_empty());
        let blocks: Vec<_> = blocks.collect();
        match self.messages.last_mut() {
            _ if blocks.is_empty() => {}
            Some(last) if last.role == role => last.blocks.extend(blocks),
            _ => self.messages.push(Message { role, blocks }),
        }
    }

    pub fn blocks(&self) -> impl Iterator<Item = &Block<'a>> {
        self.messages.iter().flat_map(|message| &message.blocks)
    }

    pub fn read_max_tokens(&mut self, cap: Value<'_>) {
        // To some servers -1 is no cap.
        let cap = Some(cap).count().filter(|cap| *cap > 0);
        self.max_tokens = self.max_tokens.into_iter().chain(cap).min();
    }

    pub fn read_stop(&mut self, stop: Value<'a>) {
        let texts = stop.elements().into_iter().chain([stop]);
        self.stop = texts
            .filter_map(Value::as_text)
            .filter(|it| !it.is_empty())
            .collect();
    }

    pub fn forces_a_call(&self) -> bool {
        matches!(
            self.tool_choice,
            Some(ToolChoice::Required | ToolChoice::Tool(_))
        )
    }

    pub fn uses_caching(&self) -> bool {
        self.blocks().any(|it| it.cache.is_some()) || self.tools.iter().any(|it| it.cache.is_some())
    }
}

impl<'a> From<Content<'a>> for Block<'a> {
    fn from(content: Content<'a>) -> Self {
        let cache = None;
        Self { content, cache }
    }
}

impl<'a> Block<'a> {
    pub fn text(&self) -> Option<Text<'_>> {
        match &self.content {
            Content::Text(text) => Some(text.borrowed()),
            _ => None,
        }
    }

    pub fn media(&self) -> Option<&Media<'a>> {
        match &self.content {
            Content::Media(media) => Some(media),
            _ => None,
        }
    }

    pub fn is_result(&self) -> bool {
        matches!(self.content, Content::Result { .. })
    }

    /// The texts of `blocks`, a paragraph each.
    pub fn joined<'b>(blocks: impl IntoIterator<Item = &'b Self>) -> Text<'b>
    where
        'a: 'b,
    {
        Text::join(blocks.into_iter().filter_map(Self::text), "\n\n")
    }

    fn is_empty(&self) -> bool {
        self.text().is_some_and(|text| text.is_empty())
    }
}

impl Arguments<'_> {
    /// What is no object is wrapped in one, or a model's slip would end its conversation for good.
    pub fn object(&self) -> Json<'_> {
        match self {
            Self::Object(object) => (*object).into(),
            Self::FreeText(input) => object! {"input": input},
            Self::Encoded(text) if text.is_blank() => object! {},
            Self::Encoded(text) => {
                object_in(text).unwrap_or_else(|| object! {"invalid_json": text})
            }
        }
    }

    pub fn encoded(&self) -> Text<'_> {
        match self {
            Self::Encoded(text) if !text.is_blank() => text.borrowed(),
            _ => Text::of(self.object().render()),
        }
    }
}

/// The JSON object that `text` spells, if it is one.
pub(super) fn object_in<'a>(text: &Text<'_>) -> Option<Json<'a>> {
    let plain = text.plain();
    let is_object = json::parse(plain.as_bytes()).is_ok_and(Value::is_object);
    is_object.then(|| Json::Raw(plain.into_owned().into()))
}

/// For what would change the request's meaning if it were left out.
pub fn cannot_carry(field: &'static str, what: impl Display) -> ApiError {
    let complaint = format!(
        "has {what:.80}, which this model's provider has no way to take, since it speaks another \
         API. Remove it, or use another model",
        what = what.to_string(),
    );
    ApiError::invalid_field(field, &complaint)
}
