//! Making, hashing and hiding secrets.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use rand::TryRng;
use rand::rngs::{SysError, SysRng};
use secrecy::{ExposeSecret, SecretString};
use sha2::{Digest as _, Sha256};

pub const KEY_PREFIX: &str = "sk-gw-";
pub const ADMIN_TOKEN_PREFIX: &str = "gw-admin-";
const REDACTED: &str = "[redacted]";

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
    if !text.contains("gw-") {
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

/// Removes known secrets from what a provider says, even where it quotes only a part of one.
#[derive(Default)]
pub struct Redactor {
    secrets: Vec<SecretString>,
}

impl Redactor {
    /// A run of a secret that is this long is worth hiding, and is no coincidence.
    const TELLING_RUN: usize = 12;
    /// Anything shorter is a placeholder such as `none`, and would match ordinary words.
    const SHORTEST_SECRET: usize = 6;

    pub fn add(&mut self, secret: &str) {
        if secret.len() >= Self::SHORTEST_SECRET {
            self.secrets.push(secret.into());
        }
    }

    pub fn redact<'a>(&self, text: &'a [u8]) -> Cow<'a, [u8]> {
        let mut hidden = Vec::new();
        for secret in &self.secrets {
            let secret = secret.expose_secret().as_bytes();
            for run in secret.windows(secret.len().min(Self::TELLING_RUN)) {
                hidden.extend(memchr::memmem::find_iter(text, run).map(|at| (at, at + run.len())));
            }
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

    #[test]
    fn a_secret_is_removed_whole_or_quoted_in_part() {
        let mut redactor = Redactor::default();
        redactor.add("sk-proj-0123456789abcdef");
        redactor.add("none");
        let text = b"none of sk-proj-0123456789abcdef, sk-proj-012345... or sk-proj-";
        assert_eq!(
            *redactor.redact(text),
            *b"none of [redacted], [redacted]... or sk-proj-"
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
