//! A pattern in a key's or a budget's list of models.
//!
//! Matching errs on the safe side in both directions. An allow pattern matches only what its author
//! clearly meant. A deny or budget pattern matches every spelling that could mean the same model.

use std::str::FromStr;
use std::{fmt, iter};

use crate::types::Glob;

/// Maps the documented spelling `open_ai` to `openai`.
pub fn canonical_provider_name(provider: &str) -> &str {
    if provider == "open_ai" {
        "openai"
    } else {
        provider
    }
}

/// The names of a resolved model.
#[derive(Clone, Copy, Default)]
pub struct ModelNames<'a> {
    /// `provider/model`
    pub qualified: &'a str,
    /// The aliases that the request resolved through, such as `auto,fast`. No alias contains a
    /// comma.
    pub aliases: Option<&'a str>,
}

#[derive(Clone)]
pub struct ModelPattern {
    exact: Glob,
    /// The lower-case form, if the pattern has upper-case letters.
    lower_case: Option<Box<Glob>>,
}

impl ModelPattern {
    pub fn as_str(&self) -> &str {
        self.exact.as_str()
    }

    pub fn matches_all(&self) -> bool {
        self.as_str() == "*"
    }

    /// Matches as an allow pattern. A pattern without a provider matches only at the provider that
    /// the bare model name resolves to: `llama3` must not allow `groq/llama3`.
    pub fn allows(&self, qualified: &str, is_default_provider: bool) -> bool {
        let model = qualified.split_once('/').map_or("", |(_, model)| model);
        self.matches_all()
            || is_default_provider && self.exact.matches(model)
            || self.as_str().contains('/') && self.exact.matches(qualified)
    }

    /// Matches an alias as an allow pattern. Allowing an alias allows the targets that the operator
    /// gave it.
    pub fn allows_alias(&self, alias: &str) -> bool {
        self.exact.matches(alias)
    }

    /// Matches as a deny or budget pattern: ignores case, and tries each name as well as each of
    /// its suffixes after a `/`.
    pub fn covers(&self, names: ModelNames<'_>) -> bool {
        let glob = self.lower_case.as_deref().unwrap_or(&self.exact);
        let matches_a_suffix = |name: &str| {
            let suffixes = name.match_indices('/').map(|(at, _)| &name[at + 1..]);
            iter::once(name)
                .chain(suffixes)
                .any(|suffix| glob.matches(suffix))
        };
        let matches_an_alias =
            |aliases: &str| aliases.to_lowercase().split(',').any(matches_a_suffix);
        let name = names.qualified.to_lowercase();
        matches_a_suffix(&name)
            || names.aliases.is_some_and(matches_an_alias)
            // To Ollama, `llama3` and `llama3:latest` are one model.
            || match name.strip_suffix(":latest") {
                Some(untagged) => matches_a_suffix(untagged),
                None => {
                    let may_be_tagged = self.is_specific_model_tagged_latest() && !name.contains(':');
                    may_be_tagged && matches_a_suffix(&(name + ":latest"))
                }
            }
    }

    /// False for `*:latest`, which would otherwise cover every model of every provider.
    fn is_specific_model_tagged_latest(&self) -> bool {
        let stem = self.as_str().strip_suffix(":latest");
        stem.is_some_and(|stem| stem.contains(char::is_alphanumeric))
    }

    /// Whether the text looks like several patterns in one string. YAML folds lines without a `- `
    /// into one value, and users write lists in a single JSON string.
    pub fn looks_like_list(text: &str) -> bool {
        text.contains(char::is_whitespace) || text.starts_with('-')
    }

    /// Rejects several patterns in one string, for lists in which a pattern that matches nothing
    /// would go unnoticed.
    pub fn check_not_a_list(&self) -> Result<(), &'static str> {
        (!Self::looks_like_list(self.as_str()))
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
            Some((provider, model)) => format!("{}/{model}", canonical_provider_name(provider)),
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
