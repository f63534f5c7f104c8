//! A mutating fuzzer that runs under `cargo test`. It sees no coverage: it keeps an input for further
//! mutation when the target has said something new of it.

use std::collections::HashSet;
use std::ops::Range;
use std::{env, thread};

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

const MAX_BYTES: usize = 16 << 10;
const MAX_KEPT: usize = 2000;
const BYTES: &[u8] = b"\"\\{}[],:;=$0-.eu \t\r\n\x00\x7f\x80\xc3\xff";
const VALUES: &[&str] = &[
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

/// Gives `target` mutations of the `seeds`, with `words` put in. It checks what must hold, and names
/// its outcome. `FUZZ_CASES` and `FUZZ_SEED` make a longer run, or another.
pub fn fuzz<S: AsRef<[u8]>>(seeds: &[S], words: &[&str], mut target: impl FnMut(&[u8]) -> String) {
    let setting = |name, usual| env::var(name).map_or(usual, |it| it.parse().expect("a number"));
    let mut random = StdRng::seed_from_u64(setting("FUZZ_SEED", 1));
    let mut kept = Vec::from_iter(seeds.iter().map(|seed| seed.as_ref().to_vec()));
    let mut outcomes = HashSet::new();
    for _ in 0..setting("FUZZ_CASES", 400) {
        // Most of what is kept is refused early, so the seeds get half of the turns.
        let among = if random.random() {
            seeds.len()
        } else {
            kept.len()
        };
        let mut input = Input(kept[random.random_range(..among)].clone());
        for _ in 0..random.random_range(1..=3) {
            let other = kept.choose(&mut random).unwrap();
            mutate(&mut input.0, other, words, &mut random);
        }
        input.0.truncate(MAX_BYTES);
        if outcomes.insert(target(&input.0)) && kept.len() < MAX_KEPT {
            kept.push(input.0.clone());
        }
    }
    assert!(outcomes.len() > 1, "every input had the same outcome");
}

/// Shows itself if the target panics.
struct Input(Vec<u8>);

impl Drop for Input {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("the input was: b\"{}\"", self.0.escape_ascii());
        }
    }
}

fn mutate(bytes: &mut Vec<u8>, other: &[u8], words: &[&str], random: &mut StdRng) {
    let at = random.random_range(..=bytes.len());
    let (short, elsewhere) = (
        at..bytes.len().min(at + random.random_range(1..20)),
        random.random_range(..=other.len()),
    );
    let (byte, word) = (
        *BYTES.choose(random).unwrap(),
        words.choose(random).unwrap(),
    );
    let (span, replacement) = match random.random_range(0..14) {
        0 => (at..bytes.len().min(at + 1), &[byte][..]),
        1 => (at..at, &[byte][..]),
        2 => (short, &[][..]),
        3 => (at..bytes.len(), &other[elsewhere..]),
        4 => (at..at, word.as_bytes()),
        5 => (after(b"{,", bytes, at), word.as_bytes()),
        6 => (line(bytes, at), &[][..]),
        7 => (after(b"\n", bytes, at), &other[line(other, elsewhere)]),
        8..=10 => (value(bytes, at), VALUES.choose(random).unwrap().as_bytes()),
        _ => (value(bytes, at), &other[value(other, elsewhere)]),
    };
    bytes.splice(span, replacement.iter().copied());
}

/// The place after the next of these `marks`.
fn after(marks: &[u8], bytes: &[u8], from: usize) -> Range<usize> {
    let found = bytes[from..].iter().position(|byte| marks.contains(byte));
    let at = found.map_or(bytes.len(), |found| from + found + 1);
    at..at
}

fn line(bytes: &[u8], from: usize) -> Range<usize> {
    let start = after(b"\n", bytes, from).start;
    start..after(b"\n", bytes, start).start
}

/// The next JSON value, or else an empty span.
fn value(bytes: &[u8], from: usize) -> Range<usize> {
    let start = after(b":[", bytes, from).start;
    let mut values = serde_json::Deserializer::from_slice(&bytes[start..]).into_iter();
    let _: Option<Result<serde::de::IgnoredAny, _>> = values.next();
    start..start + values.byte_offset()
}
