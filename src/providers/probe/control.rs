//! The wrong key that a provider must reject before its "yes" to the real one counts.

use rand::seq::IndexedRandom;

const HEX: &[u8] = b"0123456789abcdef";
const ALPHANUMERIC: &[u8] = b"0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ";
/// Starts that have no dash or underscore to end them.
const BARE_PREFIXES: [&str; 2] = ["AIza", "ABSK"];
const LONGEST_PREFIX: usize = 16;

/// Has the prefix, length, punctuation and alphabet of `key`. A provider that checks only a key's
/// form would reject any other, and so seem to check the key.
pub fn wrong_key_like(key: &str) -> String {
    let start = &key.as_bytes()[..(key.len() / 2).min(LONGEST_PREFIX)];
    let bare = BARE_PREFIXES
        .iter()
        .find(|p| start.starts_with(p.as_bytes()));
    // A prefix is made of words. Capitals, or nothing but hex digits, are part of the secret.
    let words = start
        .split(u8::is_ascii_uppercase)
        .next()
        .unwrap_or_default();
    let marked = words.iter().rposition(|b| b"-_".contains(b));
    let marked = marked.filter(|&at| words[..at].iter().any(|b| (b'g'..=b'z').contains(b)));
    let prefix_length = bare.map(|p| p.len()).or(marked.map(|at| at + 1));
    let (prefix, rest) = key.split_at(prefix_length.unwrap_or(0));

    let is_kept = |c: char| !c.is_ascii_alphanumeric() && rest.contains(char::is_alphanumeric);
    let is_hex = rest.bytes().all(|b| HEX.contains(&b) || is_kept(b.into()));
    let alphabet = if is_hex { HEX } else { ALPHANUMERIC };
    let other_than = |c: char| {
        let mut draws = std::iter::from_fn(|| alphabet.choose(&mut rand::rng()).copied());
        draws.find(|&b| char::from(b) != c).map_or(c, char::from)
    };
    let scrambled = rest
        .chars()
        .map(|c| if is_kept(c) { c } else { other_than(c) });
    prefix.chars().chain(scrambled).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn it_keeps_no_part_of_the_secret() {
        for (key, secret) in [
            ("3f2a1b4c-aaaa-4bbb-8ccc-0123456789ab", "3f2a1b4c"),
            ("sk-Ab3dE9x_q0123456789abcdefghijklmnop", "Ab3dE9x"),
        ] {
            assert!(!wrong_key_like(key).contains(secret));
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn it_is_as_long_as_the_key_and_never_the_same(key in "[ -~]{1,40}") {
            let wrong = wrong_key_like(&key);
            prop_assert!(wrong.len() == key.len() && wrong != key);
        }

        #[test]
        fn it_keeps_the_form_of_the_key(prefix in "sk-ant-api03-|gsk_|AIza|", rest in "[0-9a-f]{20}\\.[0-9a-f]{8}") {
            let wrong = wrong_key_like(&format!("{prefix}{rest}"));
            let (first, second) = wrong.strip_prefix(&prefix).unwrap().split_once('.').unwrap();
            prop_assert!(hex::decode(first).is_ok() && hex::decode(second).is_ok());
            prop_assert_eq!(first.len(), 20);
        }
    }
}
