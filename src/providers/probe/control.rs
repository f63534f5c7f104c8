//! Makes the wrong key for a probe's control request. A provider's acceptance of the real key
//! counts only if it rejects this one.

use rand::seq::IndexedRandom;

const HEX: &[u8] = b"0123456789abcdef";
const ALPHANUMERIC: &[u8] = b"0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ";
/// Key prefixes that do not end in a dash or an underscore.
const BARE_PREFIXES: [&str; 2] = ["AIza", "ABSK"];
const MAX_PREFIX_LENGTH: usize = 16;

/// A random key with the prefix, length, punctuation and alphabet of `key`. A provider that checks
/// only a key's format would reject a key of any other format, and so appear to check the key
/// itself.
pub fn wrong_key_like(key: &str) -> String {
    let start = &key.as_bytes()[..(key.len() / 2).min(MAX_PREFIX_LENGTH)];
    let bare = BARE_PREFIXES
        .iter()
        .find(|p| start.starts_with(p.as_bytes()));
    // A prefix consists of lower-case words. Capitals, or a run of only hex digits, belong to the
    // secret.
    let words = start
        .split(u8::is_ascii_uppercase)
        .next()
        .unwrap_or_default();
    let separator = words.iter().rposition(|b| b"-_".contains(b));
    let separator = separator.filter(|&at| words[..at].iter().any(|b| (b'g'..=b'z').contains(b)));
    let prefix_length = bare.map(|p| p.len()).or(separator.map(|at| at + 1));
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
    fn the_wrong_key_keeps_no_part_of_the_secret() {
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
        fn the_wrong_key_has_the_same_length_and_always_differs(key in "[ -~]{1,40}") {
            let wrong = wrong_key_like(&key);
            prop_assert!(wrong.len() == key.len() && wrong != key);
        }

        #[test]
        fn the_wrong_key_keeps_the_format(prefix in "sk-ant-api03-|gsk_|AIza|", rest in "[0-9a-f]{20}\\.[0-9a-f]{8}") {
            let wrong = wrong_key_like(&format!("{prefix}{rest}"));
            let (first, second) = wrong.strip_prefix(&prefix).unwrap().split_once('.').unwrap();
            prop_assert!(hex::decode(first).is_ok() && hex::decode(second).is_ok());
            prop_assert_eq!(first.len(), 20);
        }
    }
}
