//! Which models a key may use.
//!
//! The two lists lean opposite ways. An allowed pattern admits only what its author plainly meant,
//! and a denied one stops every spelling that could mean the same model.

use std::str::FromStr;
use std::{fmt, iter};

use crate::glob::Glob;
use crate::providers::{Target, canonical_name};

#[derive(Default)]
pub struct ModelRules {
    /// `None` is unrestricted.
    pub allowed: Option<Vec<ModelPattern>>,
    pub denied: Vec<ModelPattern>,
}

impl ModelRules {
    pub fn allow(&self, target: &Target) -> bool {
        let admitted = (self.allowed.as_ref())
            .is_none_or(|patterns| patterns.iter().any(|pattern| pattern.admits(target)));
        admitted && !self.denied.iter().any(|pattern| pattern.covers(target))
    }

    pub fn are_unrestricted(&self) -> bool {
        let admit_all = (self.allowed.as_ref())
            .is_none_or(|patterns| patterns.iter().any(ModelPattern::is_everything));
        admit_all && self.denied.is_empty()
    }
}

#[derive(Clone)]
pub struct ModelPattern {
    exact: Glob,
    /// Present where the pattern has capitals.
    lower_case: Option<Glob>,
}

impl ModelPattern {
    fn as_str(&self) -> &str {
        self.exact.as_str()
    }

    fn is_everything(&self) -> bool {
        self.as_str() == "*"
    }

    /// A pattern that names no provider admits a model only where its bare name leads: `llama3`
    /// must not admit `groq/llama3`. An operator's name admits what the operator chose for it.
    fn admits(&self, target: &Target) -> bool {
        self.is_everything()
            || target
                .configuration()
                .is_some_and(|chosen| self.exact.matches(&chosen.name))
            || target.is_default_home() && self.exact.matches(target.model())
            || self.as_str().contains('/') && self.exact.matches(target.qualified())
    }

    /// Ignores case, and tries `provider/model` with every suffix of it after a `/`. The name that
    /// was sent and the name to dispatch are among those.
    fn covers(&self, target: &Target) -> bool {
        let glob = self.lower_case.as_ref().unwrap_or(&self.exact);
        let matches_a_suffix = |name: &str| {
            let suffixes = name.match_indices('/').map(|(at, _)| &name[at + 1..]);
            iter::once(name).chain(suffixes).any(|s| glob.matches(s))
        };
        let name = target.qualified().to_lowercase();
        // To Ollama, `llama3` and `llama3:latest` are one model.
        matches_a_suffix(&name)
            || target
                .configuration()
                .is_some_and(|c| matches_a_suffix(&c.name.to_lowercase()))
            || match name.strip_suffix(":latest") {
                Some(untagged) => matches_a_suffix(untagged),
                None if glob.as_str().ends_with(":latest") && !name.contains(':') => {
                    target.provider().is_ollama_like() && matches_a_suffix(&(name + ":latest"))
                }
                None => false,
            }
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
        let text = match text.split_once('/') {
            Some((provider, model)) => format!("{}/{model}", canonical_name(provider)),
            None => text.to_owned(),
        };
        let lower_case = text.to_lowercase();
        Ok(Self {
            exact: text.parse()?,
            lower_case: (lower_case != text)
                .then(|| lower_case.parse())
                .transpose()?,
        })
    }
}
