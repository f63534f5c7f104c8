//! The kinds of provider that the gateway knows. The rows are in `catalog.yaml`.

use std::sync::LazyLock;

use serde::{Deserialize, Deserializer};

use super::probe::Probe;
use crate::http_client::BaseUrl;
use crate::protocols::Dialect;
use crate::types::Glob;

static CATALOG: LazyLock<Vec<ProviderType>> = LazyLock::new(|| {
    serde_yaml::from_str(include_str!("catalog.yaml")).expect("the catalog is valid")
});

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ProviderType {
    pub id: String,
    pub name: String,
    pub aliases: Vec<String>,
    /// Absent where each account has its own.
    pub base_url: Option<String>,
    /// Appended to a base URL that has no version.
    pub version_path: String,
    /// Where people usually keep the key.
    pub key_variable: Option<String>,
    pub dialects: Vec<Dialect>,
    pub auth: AuthScheme,
    /// Whose roles or service accounts it takes, beside keys.
    pub cloud: Option<Cloud>,
    pub needs_key: bool,
    /// The bare model names that go here by default.
    #[serde(deserialize_with = "globs")]
    pub models: Vec<Glob>,
    /// The models that chat can't reach.
    #[serde(deserialize_with = "globs")]
    pub responses_only: Vec<Glob>,
    /// The models that may refuse a request which mentions reasoning.
    #[serde(deserialize_with = "globs")]
    pub may_not_reason: Vec<Glob>,
    /// What a translation must mind.
    pub quirk: Option<Quirk>,
    /// False where the provider refuses that field.
    pub stream_options: bool,
    pub output_cap: OutputCap,
    /// Whether every model there can be held to a JSON schema.
    pub enforces_schemas: bool,
    /// There is none unless a row names one: many providers list their models to anyone.
    pub probe: Probe,
    /// For `auth_gated`.
    pub probe_path: String,
    pub probe_path_after_403: Option<String>,
    /// For `prefix`.
    pub key_prefixes: Vec<String>,
    /// Where it is given, a deep validation sends this model a message.
    pub cheapest_model: Option<String>,
    /// Why the probe is what it is, where that is odd.
    pub note: Option<String>,
}

/// The field that caps a chat's output. OpenAI's reasoning models refuse the old one, and some
/// servers ignore the new.
#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OutputCap {
    MaxTokens,
    MaxCompletionTokens,
}

impl OutputCap {
    pub fn name(self) -> &'static str {
        match self {
            Self::MaxTokens => "max_tokens",
            Self::MaxCompletionTokens => "max_completion_tokens",
        }
    }
}

#[derive(Clone, Copy, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "snake_case")]
pub enum Quirk {
    /// It has all of OpenAI's fields, and no others.
    Openai,
    /// It refuses any field that it does not know, and most ids.
    OnlyBasics,
    /// It takes Anthropic's `cache_control` in chat.
    CacheControl,
    /// Its models are under a project and a location.
    Vertex,
}

/// The header that carries the key.
#[derive(Clone, Copy, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "kebab-case")]
pub enum AuthScheme {
    Bearer,
    XApiKey,
    XGoogApiKey,
    ApiKey,
}

#[derive(Clone, Copy, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "snake_case")]
pub enum Cloud {
    Aws,
    Google,
}

impl Default for ProviderType {
    fn default() -> Self {
        Self {
            id: String::new(),
            name: String::new(),
            aliases: Vec::new(),
            base_url: None,
            version_path: "v1".into(),
            key_variable: None,
            dialects: vec![Dialect::Chat],
            auth: AuthScheme::Bearer,
            cloud: None,
            needs_key: true,
            models: Vec::new(),
            responses_only: Vec::new(),
            may_not_reason: Vec::new(),
            quirk: None,
            stream_options: true,
            output_cap: OutputCap::MaxTokens,
            enforces_schemas: false,
            probe: Probe::None,
            probe_path: "/models".into(),
            probe_path_after_403: None,
            key_prefixes: Vec::new(),
            cheapest_model: None,
            note: None,
        }
    }
}

impl ProviderType {
    pub fn all() -> &'static [Self] {
        &CATALOG
    }

    pub fn find(id: &str) -> Option<&'static Self> {
        (CATALOG.iter()).find(|kind| kind.id == id || kind.aliases.iter().any(|alias| alias == id))
    }

    pub fn usual_url(&self) -> Option<BaseUrl> {
        self.base_url.as_ref()?.parse().ok()
    }

    pub fn is_echo(&self) -> bool {
        self.id == "echo"
    }
}

fn globs<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Glob>, D::Error> {
    let texts = Vec::<String>::deserialize(deserializer)?;
    let parse = |text: &String| text.parse().map_err(serde::de::Error::custom);
    texts.iter().map(parse).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_row_has_its_own_id_a_name_and_a_valid_url() {
        for kind in ProviderType::all() {
            assert!(std::ptr::eq(ProviderType::find(&kind.id).unwrap(), kind));
            assert!(!kind.name.is_empty(), "{}", kind.id);
            if let Some(url) = &kind.base_url {
                let url: BaseUrl = url.parse().unwrap();
                assert_eq!(url.is_https(), kind.needs_key, "{}", kind.id);
            }
        }
    }
}
