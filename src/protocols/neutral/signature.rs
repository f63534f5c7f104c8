//! What a provider needs to see again with its reasoning. Only the provider that made one can read
//! it, so each says whose it is, and a client carries it as one token.

use crate::json::{Member, Value};

#[derive(Clone, Debug, PartialEq)]
pub enum ReasoningSignature {
    /// The signature of a thinking block.
    Claude(String),
    /// Thinking that Claude gave only encrypted.
    Redacted(String),
    Gemini(String),
    OpenAi {
        id: String,
        content: String,
    },
    /// The member in which a chat server gave its reasoning, and wants it back.
    ChatField(String),
    /// OpenRouter's `reasoning_details`, as JSON.
    ChatDetails(String),
    /// Nothing need go back.
    Blank,
}

impl ReasoningSignature {
    /// Starts every token. No provider's own has a colon.
    pub const MARK: &str = "llm-gateway:";

    pub fn to_token(&self) -> String {
        let parts: &[&str] = match self {
            Self::Claude(signature) => &["claude", signature],
            Self::Redacted(data) => &["redacted", data],
            Self::Gemini(signature) => &["gemini", signature],
            Self::OpenAi { id, content } => &["openai", id, content],
            Self::ChatField(name) => &["field", name],
            Self::ChatDetails(details) => &["details", details],
            Self::Blank => &["blank", ""],
        };
        Self::MARK.to_owned() + &parts.join(":")
    }

    /// `None` unless the gateway has made it.
    pub fn of_token(token: &str) -> Option<Self> {
        let (kind, rest) = token.strip_prefix(Self::MARK)?.split_once(':')?;
        Some(match (kind, rest.split_once(':')) {
            ("claude", _) => Self::Claude(rest.into()),
            ("redacted", _) => Self::Redacted(rest.into()),
            ("gemini", _) => Self::Gemini(rest.into()),
            ("openai", Some((id, content))) => Self::OpenAi {
                id: id.into(),
                content: content.into(),
            },
            ("field", _) => Self::ChatField(rest.into()),
            ("details", _) => Self::ChatDetails(rest.into()),
            _ => Self::Blank,
        })
    }

    /// In a thinking block, Claude's own signature stands as it is.
    pub fn to_signature(&self) -> String {
        match self {
            Self::Claude(signature) => signature.clone(),
            other => other.to_token(),
        }
    }

    pub fn of_signature(signature: &str) -> Self {
        match Self::of_token(signature) {
            Some(seal) => seal,
            None if signature.is_empty() => Self::Blank,
            None => Self::Claude(signature.into()),
        }
    }

    /// Where Google's OpenAI-compatible API puts a thought signature.
    pub fn of_extra_content(extra: Option<Value<'_>>) -> Option<Self> {
        let signature = extra
            .member("google")
            .member("thought_signature")?
            .as_str()?;
        Some(Self::Gemini(signature.into_owned()))
    }
}
