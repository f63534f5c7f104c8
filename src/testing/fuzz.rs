//! A mutation fuzzer that runs under `cargo test`. It isn't guided by coverage: an input joins the
//! corpus when the target returns an outcome that it hasn't returned before.

use std::collections::HashSet;
use std::ops::Range;
use std::{env, thread};

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

const MAX_BYTES: usize = 16 << 10;
const MAX_CORPUS_LEN: usize = 2000;
const SPECIAL_BYTES: &[u8] = b"\"\\{}[],:;=$0-.eu \t\r\n\x00\x7f\x80\xc3\xff";
const SPECIAL_VALUES: &[&str] = &[
    "null",
    "true",
    "0",
    "-1",
    "1.5",
    "1e30",
    "1e999",
    "18446744073709551615",
    "[]",
    "[[null]]",
    "[{}]",
    "{}",
    r#"{"type":"é"}"#,
    r#""""#,
    r#""é\"\n""#,
    r#""\ud83d""#,
    r#""\u0000""#,
    r#""data:é,""#,
    r#""{\"a\":""#,
];

/// Calls `target` with mutations of `seeds`, into which tokens from `dictionary` are inserted.
/// `target` asserts its invariants and returns a description of the outcome. `FUZZ_CASES` sets the
/// number of inputs, and `FUZZ_SEED` the random seed.
pub fn fuzz<S: AsRef<[u8]>>(
    seeds: &[S],
    dictionary: &[&str],
    mut target: impl FnMut(&[u8]) -> String,
) {
    let setting =
        |name, default| env::var(name).map_or(default, |it| it.parse().expect("a number"));
    let mut rng = StdRng::seed_from_u64(setting("FUZZ_SEED", 1));
    let mut corpus = Vec::from_iter(seeds.iter().map(|seed| seed.as_ref().to_vec()));
    let mut outcomes = HashSet::new();
    for _ in 0..setting("FUZZ_CASES", 400) {
        // Most of the corpus is rejected early, so half of the inputs start from a seed.
        let candidates = if rng.random() {
            seeds.len()
        } else {
            corpus.len()
        };
        let mut input = FuzzInput(corpus[rng.random_range(..candidates)].clone());
        for _ in 0..rng.random_range(1..=3) {
            let other = corpus.choose(&mut rng).unwrap();
            mutate(&mut input.0, other, dictionary, &mut rng);
        }
        input.0.truncate(MAX_BYTES);
        if outcomes.insert(target(&input.0)) && corpus.len() < MAX_CORPUS_LEN {
            corpus.push(input.0.clone());
        }
    }
    assert!(outcomes.len() > 1, "every input had the same outcome");
}

/// Prints the input if the target panics.
struct FuzzInput(Vec<u8>);

impl Drop for FuzzInput {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("the input was: b\"{}\"", self.0.escape_ascii());
        }
    }
}

fn mutate(bytes: &mut Vec<u8>, other: &[u8], dictionary: &[&str], rng: &mut StdRng) {
    let at = rng.random_range(..=bytes.len());
    let (short, other_at) = (
        at..bytes.len().min(at + rng.random_range(1..20)),
        rng.random_range(..=other.len()),
    );
    let (byte, token) = (
        *SPECIAL_BYTES.choose(rng).unwrap(),
        dictionary.choose(rng).unwrap(),
    );
    let (span, replacement) = match rng.random_range(0..14) {
        0 => (at..bytes.len().min(at + 1), &[byte][..]),
        1 => (at..at, &[byte][..]),
        2 => (short, &[][..]),
        3 => (at..bytes.len(), &other[other_at..]),
        4 => (at..at, token.as_bytes()),
        5 => (position_after(b"{,", bytes, at), token.as_bytes()),
        6 => (next_line(bytes, at), &[][..]),
        7 => (
            position_after(b"\n", bytes, at),
            &other[next_line(other, other_at)],
        ),
        8..=10 => (
            next_value(bytes, at),
            SPECIAL_VALUES.choose(rng).unwrap().as_bytes(),
        ),
        _ => (next_value(bytes, at), &other[next_value(other, other_at)]),
    };
    bytes.splice(span, replacement.iter().copied());
}

/// The empty span just after the next byte that is one of `delimiters`.
fn position_after(delimiters: &[u8], bytes: &[u8], from: usize) -> Range<usize> {
    let found = bytes[from..]
        .iter()
        .position(|byte| delimiters.contains(byte));
    let at = found.map_or(bytes.len(), |found| from + found + 1);
    at..at
}

fn next_line(bytes: &[u8], from: usize) -> Range<usize> {
    let start = position_after(b"\n", bytes, from).start;
    start..position_after(b"\n", bytes, start).start
}

/// The span of the next JSON value, or an empty span if there is none.
fn next_value(bytes: &[u8], from: usize) -> Range<usize> {
    let start = position_after(b":[", bytes, from).start;
    let mut values = serde_json::Deserializer::from_slice(&bytes[start..]).into_iter();
    let _: Option<Result<serde::de::IgnoredAny, _>> = values.next();
    start..start + values.byte_offset()
}
