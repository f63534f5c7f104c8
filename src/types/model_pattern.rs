//! A pattern in a key's or a budget's list of models.
//!
//! The lists lean opposite ways. An allowed pattern admits only what its author plainly meant. A
//! denied one, or a budget's, covers every spelling that could mean the same model.

use std::str::FromStr;
use std::{fmt, iter};

use crate::types::Glob;

/// `open_ai` and `openai` are one provider.
pub fn canonical_name(provider: &str) -> &str {
    if provider == "open_ai" {
        "openai"
    } else {
        provider
    }
}

/// What a resolved model is called.
#[derive(Clone, Copy, Default)]
pub struct ModelNames<'a> {
    /// `provider/model`
    pub qualified: &'a str,
    /// The other names that led to it, such as `auto,fast`. No name holds a comma.
    pub aliases: Option<&'a str>,
}

#[derive(Clone)]
pub struct ModelPattern {
    exact: Glob,
    /// Present where the pattern has capitals.
    lower_case: Option<Box<Glob>>,
}

impl ModelPattern {
    pub fn as_str(&self) -> &str {
        self.exact.as_str()
    }

    pub fn is_everything(&self) -> bool {
        self.as_str() == "*"
    }

    /// A pattern that names no provider admits a model only where its bare name leads: `llama3`
    /// must not admit `groq/llama3`.
    pub fn admits(&self, qualified: &str, is_default_home: bool) -> bool {
        let model = qualified.split_once('/').map_or("", |(_, model)| model);
        self.is_everything()
            || is_default_home && self.exact.matches(model)
            || self.as_str().contains('/') && self.exact.matches(qualified)
    }

    /// An operator's name admits what the operator chose for it.
    pub fn admits_alias(&self, alias: &str) -> bool {
        self.exact.matches(alias)
    }

    /// Ignores case, and tries each name with every suffix of it after a `/`.
    pub fn covers(&self, names: ModelNames<'_>) -> bool {
        let glob = self.lower_case.as_deref().unwrap_or(&self.exact);
        let matches_a_suffix = |name: &str| {
            let suffixes = name.match_indices('/').map(|(at, _)| &name[at + 1..]);
            iter::once(name).chain(suffixes).any(|s| glob.matches(s))
        };
        let name = names.qualified.to_lowercase();
        matches_a_suffix(&name)
            || (names.aliases).is_some_and(|all| all.to_lowercase().split(',').any(matches_a_suffix))
            // To Ollama, `llama3` and `llama3:latest` are one model.
            || match name.strip_suffix(":latest") {
                Some(untagged) => matches_a_suffix(untagged),
                None => {
                    let may_be_tagged = self.names_a_model_as_latest() && !name.contains(':');
                    may_be_tagged && matches_a_suffix(&(name + ":latest"))
                }
            }
    }

    /// `*:latest` does not, or it would cover every provider's every model.
    fn names_a_model_as_latest(&self) -> bool {
        let stem = self.as_str().strip_suffix(":latest");
        stem.is_some_and(|stem| stem.contains(char::is_alphanumeric))
    }

    /// YAML folds lines without a `- ` into one value, and people do the same in one JSON string.
    pub fn is_run_on(text: &str) -> bool {
        text.contains(char::is_whitespace) || text.starts_with('-')
    }

    /// For a list in which a pattern that matches nothing would go unnoticed.
    pub fn check_is_one(&self) -> Result<(), &'static str> {
        (!Self::is_run_on(self.as_str()))
            .then_some(())
            .ok_or("looks like a list; give each pattern by itself, and write a space as `?`")
    }
}

impl PartialEq for ModelPattern {
    fn eq(&self, other: &Self) -> bool {
        self.as_str() == other.as_str()
    }
}

impl fmt::Display for ModelPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl FromStr for ModelPattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = match text.trim().split_once('/') {
            Some((provider, model)) => format!("{}/{model}", canonical_name(provider)),
            None => text.trim().to_owned(),
        };
        let lower_case = text.to_lowercase();
        Ok(Self {
            exact: text.parse()?,
            lower_case: ((lower_case != text).then(|| lower_case.parse().map(Box::new)))
                .transpose()?,
        })
    }
}

crate::types::serde_as_text!(ModelPattern);
