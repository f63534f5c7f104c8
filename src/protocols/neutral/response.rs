//! A model's answer, and the events by which it grows.

use super::request::object_in;
use super::{ReasoningSignature, ToolName};
use crate::json::{Json, Member, Text, Value};
use crate::protocols::Usage;
use crate::types::ApiError;

#[derive(Default)]
pub struct Response {
    /// Each dialect puts its prefixes before this.
    pub id: String,
    /// Unix seconds.
    pub created: u64,
    pub model: String,
    pub pieces: Vec<Piece>,
    pub usage: Option<Usage>,
}

pub struct Piece {
    pub kind: Kind,
    /// For a call, its arguments. A stream keeps plain text only if its writer repeats it.
    pub text: Text<'static>,
    pub seal: Option<ReasoningSignature>,
}

#[derive(PartialEq)]
pub enum Kind {
    Text,
    Refusal,
    Reasoning,
    Call(ToolCall),
}

#[derive(PartialEq)]
pub struct ToolCall {
    pub id: String,
    pub tool: ToolName,
    /// How many calls came before it.
    pub number: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FinishReason {
    Stop,
    StopSequence,
    Length,
    ToolCalls,
    Filtered,
}

/// The middle three are about the answer's last piece, and pieces never overlap.
pub enum Event<'a> {
    Start,
    Open,
    Delta(&'a Text<'a>),
    Close,
    End(FinishReason),
    Fail(&'a ApiError),
}

/// Writes answers in a client's dialect.
pub trait Writer: Send {
    fn event(&mut self, event: Event<'_>, answer: &Response, out: &mut String);

    fn whole<'a>(
        &self,
        answer: &'a Response,
        finish: FinishReason,
    ) -> Result<Json<'a>, DecodeError>;
}

/// Why an answer has no ending.
#[derive(PartialEq)]
pub enum DecodeError {
    /// The provider's own error, as it sent it.
    Reported { error: String, status: Option<u16> },
    /// Completes "The provider …".
    Malformed(&'static str),
}

impl DecodeError {
    pub const NOT_AN_ANSWER: Self = Self::Malformed("sent something that is no answer");

    pub fn reported(error: Value<'_>) -> Self {
        Self::Reported {
            error: error.as_json().to_owned(),
            status: None,
        }
    }
}

impl Response {
    pub fn has_refusal(&self) -> bool {
        self.pieces.iter().any(|piece| piece.kind == Kind::Refusal)
    }
}

impl Piece {
    /// A call's arguments, if they are whole.
    pub fn arguments(&self) -> Option<Json<'static>> {
        object_in(&self.text)
    }

    /// What a custom tool gets: the `input` that its model was asked for, or failing that all.
    pub fn free_text(&self) -> Text<'_> {
        let plain = self.text.plain();
        let input = crate::json::parse(plain.as_bytes()).ok().member("input");
        let input = input.and_then(Value::as_text).map(Text::into_owned);
        input.unwrap_or(self.text.borrowed())
    }
}
