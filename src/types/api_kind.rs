//! The calls that clients can make of a model, and the endpoint names that keys are allowed by.

use std::fmt;
use std::str::FromStr;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ApiKind {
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

impl ApiKind {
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

impl fmt::Display for ApiKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for ApiKind {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let known = Self::ALL.into_iter().find(|e| e.name() == name);
        known.ok_or_else(|| {
            let names = Self::ALL.map(Self::name).join(", ");
            format!("`{name}` is not an endpoint; use one of {names}")
        })
    }
}

crate::types::serde_as_text!(ApiKind);

/// A route that is forwarded to a provider.
#[derive(Debug, PartialEq, Eq)]
pub struct Operation {
    /// The path after the version, for the client and the provider alike.
    pub path: &'static str,
    pub kind: ApiKind,
    /// What OpenAI uses when the request names no model.
    pub default_model: Option<&'static str>,
}

impl Operation {
    pub const CHAT: Self = Self::new("/chat/completions", ApiKind::Chat);
    pub const EMBEDDINGS: Self = Self::new("/embeddings", ApiKind::Embeddings);
    pub const COUNT_TOKENS: Self = Self::new("/messages/count_tokens", ApiKind::Messages);

    const ALL: &[Self] = &[
        Self::CHAT,
        Self::new("/messages", ApiKind::Messages),
        Self::new("/responses", ApiKind::Responses),
        Self::EMBEDDINGS,
        Self::new("/completions", ApiKind::Completions),
        Self::COUNT_TOKENS,
        Self::new("/rerank", ApiKind::Rerank),
        Self::new("/moderations", ApiKind::Moderations).or_model("omni-moderation-latest"),
        Self::new("/images/generations", ApiKind::Images).or_model("dall-e-2"),
        Self::new("/images/edits", ApiKind::Images).or_model("gpt-image-1.5"),
        Self::new("/audio/speech", ApiKind::Audio),
        Self::new("/audio/transcriptions", ApiKind::Audio),
        Self::new("/audio/translations", ApiKind::Audio),
    ];

    pub fn generates_text(&self) -> bool {
        use ApiKind::{Chat, Completions, Messages, Responses};
        matches!(self.kind, Chat | Completions | Responses | Messages)
            && *self != Self::COUNT_TOKENS
    }

    /// Whether routing can choose its model.
    pub fn is_routable(&self) -> bool {
        use ApiKind::{Chat, Messages, Responses};
        matches!(self.kind, Chat | Messages | Responses)
    }

    /// By its path, or the first of an endpoint by that endpoint's name. Without either, chat.
    pub fn from_name(text: Option<&str>) -> Result<&'static Self, &'static str> {
        let Some(text) = text else {
            return Ok(&Self::CHAT);
        };
        let by_name = || Self::ALL.iter().find(|it| it.kind.name() == text);
        (Self::at(text.trim_start_matches("/v1")).or_else(by_name)).ok_or(
            "must be an endpoint that takes a model, such as chat, messages or /v1/embeddings",
        )
    }

    pub fn at(path: &str) -> Option<&'static Self> {
        Self::ALL.iter().find(|operation| operation.path == path)
    }

    const fn new(path: &'static str, endpoint: ApiKind) -> Self {
        Self {
            path,
            kind: endpoint,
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
