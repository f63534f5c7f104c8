//! The calls that clients can make of a model, and the endpoint names that keys are allowed by.

use std::fmt;
use std::str::FromStr;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Endpoint {
    Models,
    Chat,
    Completions,
    Responses,
    Messages,
    Embeddings,
    Rerank,
    Moderations,
    Images,
    Audio,
}

impl Endpoint {
    const ALL: [Self; 10] = [
        Self::Models,
        Self::Chat,
        Self::Completions,
        Self::Responses,
        Self::Messages,
        Self::Embeddings,
        Self::Rerank,
        Self::Moderations,
        Self::Images,
        Self::Audio,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Models => "models",
            Self::Chat => "chat",
            Self::Completions => "completions",
            Self::Responses => "responses",
            Self::Messages => "messages",
            Self::Embeddings => "embeddings",
            Self::Rerank => "rerank",
            Self::Moderations => "moderations",
            Self::Images => "images",
            Self::Audio => "audio",
        }
    }

    pub fn takes_files(self) -> bool {
        matches!(self, Self::Images | Self::Audio)
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for Endpoint {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let known = Self::ALL.into_iter().find(|e| e.name() == name);
        known.ok_or_else(|| {
            let names = Self::ALL.map(Self::name).join(", ");
            format!("`{name}` is not an endpoint; use one of {names}")
        })
    }
}

crate::serde_as_text!(Endpoint);

/// A route that is forwarded to a provider.
#[derive(Debug, PartialEq, Eq)]
pub struct Operation {
    /// The path after the version, for the client and the provider alike.
    pub path: &'static str,
    pub endpoint: Endpoint,
    /// What OpenAI uses when the request names no model.
    pub default_model: Option<&'static str>,
}

impl Operation {
    pub const CHAT: Self = Self::new("/chat/completions", Endpoint::Chat);
    pub const EMBEDDINGS: Self = Self::new("/embeddings", Endpoint::Embeddings);
    pub const COUNT_TOKENS: Self = Self::new("/messages/count_tokens", Endpoint::Messages);

    const ALL: &[Self] = &[
        Self::CHAT,
        Self::new("/messages", Endpoint::Messages),
        Self::new("/responses", Endpoint::Responses),
        Self::EMBEDDINGS,
        Self::new("/completions", Endpoint::Completions),
        Self::COUNT_TOKENS,
        Self::new("/rerank", Endpoint::Rerank),
        Self::new("/moderations", Endpoint::Moderations).or_model("omni-moderation-latest"),
        Self::new("/images/generations", Endpoint::Images).or_model("dall-e-2"),
        Self::new("/images/edits", Endpoint::Images).or_model("gpt-image-1.5"),
        Self::new("/audio/speech", Endpoint::Audio),
        Self::new("/audio/transcriptions", Endpoint::Audio),
        Self::new("/audio/translations", Endpoint::Audio),
    ];

    pub fn generates_text(&self) -> bool {
        use Endpoint::{Chat, Completions, Messages, Responses};
        matches!(self.endpoint, Chat | Completions | Responses | Messages)
            && *self != Self::COUNT_TOKENS
    }

    /// Whether routing can choose its model.
    pub fn is_routable(&self) -> bool {
        use Endpoint::{Chat, Messages, Responses};
        matches!(self.endpoint, Chat | Messages | Responses)
    }

    /// By its path, or the first of an endpoint by that endpoint's name. Without either, chat.
    pub fn called(text: Option<&str>) -> Result<&'static Self, &'static str> {
        let Some(text) = text else {
            return Ok(&Self::CHAT);
        };
        let by_name = || Self::ALL.iter().find(|it| it.endpoint.name() == text);
        (Self::at(text.trim_start_matches("/v1")).or_else(by_name)).ok_or(
            "must be an endpoint that takes a model, such as chat, messages or /v1/embeddings",
        )
    }

    pub fn at(path: &str) -> Option<&'static Self> {
        Self::ALL.iter().find(|operation| operation.path == path)
    }

    const fn new(path: &'static str, endpoint: Endpoint) -> Self {
        Self {
            path,
            endpoint,
            default_model: None,
        }
    }

    const fn or_model(self, model: &'static str) -> Self {
        Self {
            default_model: Some(model),
            ..self
        }
    }
}
