//! Making, hashing and hiding secrets.

mod short;

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use memchr::memmem::find_iter;
use rand::TryRng;
use rand::rngs::{SysError, SysRng};
use secrecy::{ExposeSecret, SecretString};
use sha2::{Digest as _, Sha256};

pub const KEY_PREFIX: &str = "sk-gw-";
pub const ADMIN_TOKEN_PREFIX: &str = "gw-admin-";
const REDACTED: &str = "[redacted]";
/// How providers' keys start.
const PUBLIC_PREFIXES: [&str; 9] = [
    "sk-", "sk_", "gsk_", "csk-", "xai-", "hf_", "vck_", "AIza", "ABSK",
];

/// `prefix`, then 256 bits from the operating system as hex.
pub fn generate(prefix: &str) -> Result<String, SysError> {
    let mut bytes = [0; 32];
    SysRng.try_fill_bytes(&mut bytes)?;
    Ok(format!("{prefix}{}", hex::encode(bytes)))
}

/// The SHA-256 of a key or token: all that the gateway keeps of it. Looking one up takes a time
/// that depends on the digest alone, which tells an observer nothing about the secret.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Digest([u8; 32]);

impl Digest {
    pub fn of(secret: impl AsRef<[u8]>) -> Self {
        Self(Sha256::digest(secret).into())
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

crate::types::serde_as_text!(Digest);

impl FromStr for Digest {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut bytes = [0; 32];
        hex::decode_to_slice(text, &mut bytes).map_err(|_| "must be 64 hex digits")?;
        match Self(bytes) {
            empty if empty == Self::of("") => Err("is the hash of an empty string"),
            digest => Ok(digest),
        }
    }
}

/// Whether a URL, given without its scheme, has a password that would be read as part of its host
/// or path, and so be shown in errors.
pub fn has_stray_password(url: &str) -> bool {
    let after_host = url.find(['/', '?', '#']).map_or("", |end| &url[end..]);
    let (path, query) = after_host.split_once('?').unwrap_or((after_host, ""));
    path.contains('@')
        || query.split('&').any(|pair| {
            pair.split('=')
                .next()
                .is_some_and(|name| name.contains('@'))
        })
}

/// The token in the value of an `Authorization` header, if it is a bearer's.
pub fn bearer_token(header: &[u8]) -> Option<&[u8]> {
    let (scheme, token) = header.split_at(header.iter().position(u8::is_ascii_whitespace)?);
    Some(token.trim_ascii()).filter(|t| !t.is_empty() && scheme.eq_ignore_ascii_case(b"bearer"))
}

/// Hides the gateway's own keys and tokens in text that someone may have pasted one into.
pub fn mask_own(text: &str) -> Cow<'_, str> {
    const SHORTEST: usize = 8;
    let mut text = Cow::Borrowed(text);
    // Both prefixes have this in them, and nearly no text does.
    if text.len() < KEY_PREFIX.len() + SHORTEST || !text.contains("gw-") {
        return text;
    }
    for prefix in [KEY_PREFIX, ADMIN_TOKEN_PREFIX] {
        let mut from = 0;
        while let Some(found) = text[from..].find(prefix) {
            from += found + prefix.len();
            let is_secret = |b: &u8| b.is_ascii_alphanumeric() || b"-_".contains(b);
            let length = text[from..].bytes().take_while(is_secret).count();
            if length >= SHORTEST {
                text.to_mut().replace_range(from..from + length, REDACTED);
            }
        }
    }
    text
}

/// The first `start` characters and the last four, of a secret that is long enough to spare them.
pub fn masked(secret: &str, start: usize) -> String {
    let ends = secret
        .get(..start)
        .zip(secret.get(secret.len().saturating_sub(4)..));
    let (start, end) = ends.filter(|_| secret.len() >= 16).unwrap_or_default();
    format!("{start}...{end}")
}

/// A name that someone has written, unless it could be a secret that a slip has put there: in
/// YAML, `key:sk-…` without its space is a name.
pub fn shown(name: &str) -> &str {
    let is_random =
        |word: &str| word.len() > 24 || word.len() > 14 && word.contains(char::is_numeric);
    let has_random_word = name.split(['_', '-', ' ', '.', '@']).any(is_random);
    let is_suspect = name.len() > 48 || has_random_word || name.contains([':', '=']);
    if is_suspect || name.starts_with("sk-") || name.contains(" sk-") {
        "…"
    } else {
        name
    }
}

/// Removes known secrets from what a provider says.
///
/// Providers quote their clients, so whatever decides on hiding can be probed. A part of a secret
/// must therefore never decide: that would let a client guess it a character at a time. A secret
/// that is quoted in part is recognised by its public prefix alone.
#[derive(Clone, Default)]
pub struct Redactor {
    secrets: Vec<SecretString>,
    short_secrets: Vec<SecretString>,
    prefixes: Vec<&'static str>,
}

impl Redactor {
    /// Anything shorter is a placeholder such as `ollama`, and would match ordinary words.
    const SHORTEST_SECRET: usize = 7;

    pub fn add(&mut self, secret: &str) {
        if secret.len() < Self::SHORTEST_SECRET {
            return;
        }
        let escaped = serde_json::Value::from(secret).to_string();
        let escaped = &escaped[1..escaped.len() - 1];
        let mut spellings = vec![
            secret.to_owned(),
            escaped.to_owned(),
            escaped.replace('/', "\\/"),
        ];
        spellings.dedup();
        self.secrets
            .extend(spellings.into_iter().map(SecretString::from));
        let prefix = PUBLIC_PREFIXES
            .iter()
            .find(|prefix| secret.starts_with(**prefix));
        self.prefixes.extend(prefix);
    }

    /// As [`Self::add`], for a value that is no placeholder however short it is.
    pub fn add_of_any_length(&mut self, secret: &str) {
        match secret.len() {
            1..Self::SHORTEST_SECRET => self.short_secrets.push(secret.into()),
            _ => self.add(secret),
        }
    }

    pub fn redact<'a>(&self, text: &'a [u8]) -> Cow<'a, [u8]> {
        let mut text = self.redact_long(text);
        for secret in &self.short_secrets {
            let before = String::from_utf8_lossy(&text);
            let after = short::hide(secret.expose_secret(), &before);
            if after != before {
                text = Cow::Owned(after.into());
            }
        }
        text
    }

    fn redact_long<'a>(&self, text: &'a [u8]) -> Cow<'a, [u8]> {
        let is_in_key = |b: &u8| b.is_ascii_alphanumeric() || b"-_*".contains(b);
        let mut hidden = Vec::new();
        for secret in self.secrets.iter().map(|secret| secret.expose_secret()) {
            hidden.extend(find_iter(text, secret).map(|at| (at, at + secret.len())));
        }
        for prefix in &self.prefixes {
            let starts =
                find_iter(text, prefix).filter(|&at| !text[..at].last().is_some_and(is_in_key));
            let words = starts.map(|at| {
                (
                    at,
                    at + text[at..].iter().take_while(|b| is_in_key(b)).count(),
                )
            });
            hidden.extend(words.filter(|(start, end)| end - start >= prefix.len() + 4));
        }
        if hidden.is_empty() {
            return Cow::Borrowed(text);
        }
        hidden.sort_unstable();
        let mut clean = Vec::with_capacity(text.len());
        let mut done = 0;
        for (start, end) in hidden {
            if start >= done {
                clean.extend_from_slice(&text[done..start]);
                clean.extend_from_slice(REDACTED.as_bytes());
            }
            done = done.max(end);
        }
        clean.extend_from_slice(&text[done..]);
        Cow::Owned(clean)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn redacted(secret: &str, text: &str) -> String {
        let mut redactor = Redactor::default();
        redactor.add(secret);
        String::from_utf8(redactor.redact(text.as_bytes()).into()).unwrap()
    }

    #[test]
    fn a_secret_is_removed_whole_escaped_or_quoted_in_part() {
        let text = "task-queue sk-proj-0123456789abcdef, sk-proj-01***ef or sk-";
        let clean = "task-queue [redacted], [redacted] or sk-";
        assert_eq!(redacted("sk-proj-0123456789abcdef", text), clean);
        assert_eq!(redacted("abc/def\"ghi", r#"abc\/def\"ghi"#), "[redacted]");
        assert_eq!(redacted("ollama", "ollama is down"), "ollama is down");
    }

    #[test]
    fn a_right_guess_at_a_part_looks_like_a_wrong_one() {
        let secret = "sk-proj-0123456789abcdef";
        assert_eq!(
            redacted(secret, "sk-proj-0123456789a"),
            redacted(secret, "sk-proj-0123456789X")
        );
        assert_eq!(
            redacted(secret, "proj-0123456789abcde"),
            "proj-0123456789abcde"
        );
    }

    #[test]
    fn our_own_keys_are_masked_but_talk_of_their_prefix_is_not() {
        assert_eq!(
            mask_own("sk-gw-0123abcd, gw-admin-0123abcd and `sk-gw-`"),
            "sk-gw-[redacted], gw-admin-[redacted] and `sk-gw-`"
        );
    }
}
