//! Case-insensitive search for a whole word or phrase.

use memchr::memmem::Finder;
use unicode_normalization::{IsNormalized, UnicodeNormalization, is_nfc_quick};

/// Normalizes text for comparison: lower case, in Unicode NFC.
pub fn fold_case(text: impl Into<String>) -> String {
    const CHUNK_BYTES: usize = 32;
    let mut text = text.into();
    text.make_ascii_lowercase();
    let fold = |c: char| c.to_lowercase().map(|c| if c == 'ς' { 'σ' } else { c });
    // Checks only the non-ASCII characters, so that one dash or accent does not put a whole long
    // text on the slow path.
    let chunks = text
        .as_bytes()
        .chunks(CHUNK_BYTES)
        .zip((0..).step_by(CHUNK_BYTES));
    let mut non_ascii = (chunks.filter(|(chunk, _)| !chunk.is_ascii()))
        .flat_map(|(chunk, start)| chunk.iter().zip(start..).filter(|(byte, _)| **byte >= 0xC0))
        .filter_map(|(_, at)| text[at..].chars().next());
    match non_ascii.all(|c| fold(c).eq([c]) && is_nfc_quick([c].into_iter()) == IsNormalized::Yes) {
        true => text,
        false => text.chars().flat_map(fold).nfc().collect(),
    }
}

pub struct Keyword {
    finder: Finder<'static>,
    first: char,
    last: char,
}

impl Keyword {
    /// Returns `None` for an empty text.
    pub fn new(text: &str) -> Option<Self> {
        let text = fold_case(text);
        Some(Self {
            first: text.chars().next()?,
            last: text.chars().next_back()?,
            finder: Finder::new(&text).into_owned(),
        })
    }

    /// Whether the keyword appears as a whole word in `folded`, a result of [`fold_case`].
    pub fn appears_in(&self, folded: &str) -> bool {
        let continues_word = |edge, neighbour: Option<char>| {
            is_word_char(edge) && neighbour.is_some_and(is_word_char)
        };
        let mut from = 0;
        while let Some(found) = self.finder.find(&folded.as_bytes()[from..]) {
            let (before, rest) = folded.split_at(from + found);
            let after = &rest[self.finder.needle().len()..];
            if !continues_word(self.first, before.chars().next_back())
                && !continues_word(self.last, after.chars().next())
            {
                return true;
            }
            from += found + self.first.len_utf8();
        }
        false
    }
}

/// Whether two such characters side by side belong to one word. Scripts that are written without
/// spaces need no word boundary.
fn is_word_char(c: char) -> bool {
    let is_written_without_spaces = matches!(c,
        '\u{0E00}'..='\u{109F}' // Thai, Lao, Tibetan, Myanmar
        | '\u{1780}'..='\u{17FF}' // Khmer
        | '\u{2E80}'..='\u{312F}' | '\u{31F0}'..='\u{9FFF}' // Han, kana, Bopomofo
        | '\u{F900}'..='\u{FAFF}' | '\u{FF66}'..='\u{FF9F}' | '\u{20000}'..='\u{323AF}');
    let is_accent = matches!(c, '\u{0300}'..='\u{036F}');
    (c.is_alphanumeric() || c == '_' || is_accent) && !is_written_without_spaces
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn finds(keyword: &str, text: &str) -> bool {
        Keyword::new(keyword).unwrap().appears_in(&fold_case(text))
    }

    #[test]
    fn a_boundary_is_needed_only_where_words_would_run_together() {
        let found = [
            ("debug", "please DEBUG, now"),
            ("c++", "in C++17"),
            (".net", "asp.NET core"),
            ("翻译", "请翻译这个"),
            ("debug", "请debug这个"),
            ("แปล", "ช่วยแปลให้"),
            ("οδος", "ΟΔΟΣ"),
            ("café", "un CAFE\u{301}"),
            ("a a", "aa a a"),
        ];
        let missed = [
            ("debug", "debugger"),
            ("debug", "no_debug"),
            ("c++", "abc++"),
            ("код", "кодекс"),
            ("cafe", "cafe\u{301}"),
        ];
        for (keyword, text) in found {
            assert!(finds(keyword, text), "{keyword} in {text}");
        }
        for (keyword, text) in missed {
            assert!(!finds(keyword, text), "{keyword} in {text}");
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn a_word_is_found_where_splitting_finds_it(word in "[aé]{1,3}", text in "[aéÉ ,]{0,12}") {
            let expected = text.to_lowercase().split([' ', ',']).any(|part| part == word);
            prop_assert_eq!(finds(&word, &text), expected);
        }
    }
}
