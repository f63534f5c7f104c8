//! Patterns over model names. One matches a whole name, and `*` crosses `/` and `:`.

use std::collections::BTreeMap;
use std::str::FromStr;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use globset::{GlobBuilder, GlobMatcher};

const MAX_PATTERN_BYTES: usize = 512;

#[derive(Clone, Debug)]
pub struct Glob {
    text: Box<str>,
    matcher: Matcher,
}

/// Nearly every pattern is a name or a prefix. Those need no automaton, which takes kilobytes.
#[derive(Clone, Debug)]
enum Matcher {
    Name,
    Prefix,
    Automaton(Arc<GlobMatcher>),
}

impl Glob {
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// The one name that this matches, if it has no wildcard.
    pub fn as_name(&self) -> Option<&str> {
        matches!(self.matcher, Matcher::Name).then_some(&self.text)
    }

    pub fn matches(&self, name: &str) -> bool {
        match &self.matcher {
            Matcher::Name => name == &*self.text,
            Matcher::Prefix => name.starts_with(self.text.trim_end_matches('*')),
            Matcher::Automaton(matcher) => matcher.is_match(name),
        }
    }
}

impl FromStr for Glob {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_plain = |text: &str| !text.contains(['*', '?', '[', ']', '{', '}', '\\']);
        let matcher = if text.is_empty() {
            return Err("a pattern can't be empty".into());
        } else if text.len() > MAX_PATTERN_BYTES {
            return Err("a pattern can have at most 512 bytes".into());
        } else if is_plain(text) {
            Matcher::Name
        } else if is_plain(text.trim_end_matches('*')) {
            Matcher::Prefix
        } else {
            Matcher::Automaton(automaton(text)?)
        };
        if text.contains(',') && !text.contains(['{', '[', '\\']) {
            // It would match nothing, and in a deny list nobody would notice.
            return Err(format!(
                "`{text}` has a comma; write several patterns as a list: [a, b]"
            ));
        }
        Ok(Self {
            text: text.into(),
            matcher,
        })
    }
}

/// Thousands of keys may have the same pattern, so they share its automaton.
fn automaton(text: &str) -> Result<Arc<GlobMatcher>, String> {
    static IN_USE: Mutex<BTreeMap<Box<str>, Weak<GlobMatcher>>> = Mutex::new(BTreeMap::new());
    let mut in_use = IN_USE.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(shared) = in_use.get(text).and_then(Weak::upgrade) {
        return Ok(shared);
    }
    if in_use.len().is_multiple_of(256) {
        in_use.retain(|_, matcher| matcher.strong_count() > 0);
    }
    let matcher = Arc::new(compile(text)?);
    in_use.insert(text.into(), Arc::downgrade(&matcher));
    Ok(matcher)
}

fn compile(text: &str) -> Result<GlobMatcher, String> {
    // To a file glob `**/` also means "no folder at all". Here it is just `*/`.
    let mut single_stars = text.to_owned();
    while single_stars.contains("**") && !single_stars.contains("\\*") {
        single_stars = single_stars.replace("**", "*");
    }
    GlobBuilder::new(&single_stars)
        .backslash_escape(true)
        .empty_alternates(true)
        .build()
        .map(|glob| glob.compile_matcher())
        .map_err(|error| format!("`{text}` is not a valid pattern: {}", error.kind()))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn shortcuts_agree_with_the_automaton(pattern in "[ab/:*]{1,4}", name in "[ab/:]{0,5}") {
            let glob: Glob = pattern.parse().unwrap();
            prop_assert_eq!(glob.matches(&name), compile(&pattern).unwrap().is_match(&name));
        }
    }
}
