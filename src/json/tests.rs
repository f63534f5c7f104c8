use proptest::prelude::*;
use serde::de::IgnoredAny;
use serde_json::json;

use super::*;
use crate::testing::seeded;

fn any_json() -> impl Strategy<Value = serde_json::Value> {
    let leaf = prop_oneof![
        Just(json!(null)),
        any::<bool>().prop_map(Into::into),
        any::<i64>().prop_map(Into::into),
        (-4000..4000).prop_map(|n| json!(f64::from(n) / 8.0)),
        "[a\\\\\"\n\u{1}é😀 ]{0,150}".prop_map(Into::into),
    ];
    leaf.prop_recursive(4, 24, 4, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..4).prop_map(Into::into),
            any_object(inner),
        ]
    })
}

fn any_object(
    values: impl Strategy<Value = serde_json::Value>,
) -> impl Strategy<Value = serde_json::Value> {
    prop::collection::btree_map("[ab\"\\\\é]{0,4}", values, 0..5).prop_map(|map| json!(map))
}

fn serde_accepts(document: &[u8]) -> bool {
    str::from_utf8(document).is_ok_and(|text| serde_json::from_str::<IgnoredAny>(text).is_ok())
}

fn scan_accepts(document: &[u8]) -> bool {
    matches!(
        each_member(document, |_, _| {}),
        Ok(()) | Err(JsonError::NotAnObject)
    )
}

proptest! {
    #![proptest_config(seeded(512))]

    #[test]
    fn a_string_is_unescaped_as_serde_json_does(inner in r#"(a|é|\\[ntrbf"/\\]|\\u00e9|\\ud83d|\\ude00){0,8}"#) {
        let quoted = format!("\"{inner}\"");
        let read = parse(quoted.as_bytes()).unwrap().as_str().map(String::from);
        prop_assert_eq!(read, serde_json::from_str::<String>(&quoted).ok());
    }

    #[test]
    fn members_match_those_that_serde_json_reads(object in any_object(any_json()), pretty: bool) {
        let text = if pretty { format!("{object:#}") } else { object.to_string() };
        let mut seen = serde_json::Map::new();
        each_member(text.as_bytes(), |name, value| {
            seen.insert(name.into(), serde_json::from_str(&text[value.span()]).unwrap());
        }).unwrap();
        prop_assert_eq!(json!(seen), object);
    }

    #[test]
    fn values_are_counted_outside_strings_only(texts in prop::collection::vec(r#"[,\[{"\\]{0,6}"#, 1..9)) {
        let document = json!({"a,": texts}).to_string();
        prop_assert_eq!(count_values(document.as_bytes()), 1 + texts.len());
    }

    #[test]
    fn a_corrupted_document_is_accepted_only_if_serde_json_accepts_it(
        object in any_object(any_json()),
        position: prop::sample::Index,
        byte in prop::sample::select(b"\"\\{}[],:0-.eu \n\x00\xff".as_slice()),
        corruption in 0..4,
    ) {
        let mut document = object.to_string().into_bytes();
        let at = position.index(document.len());
        match corruption {
            0 => document[at] = byte,
            1 => document.insert(at, byte),
            2 => document.truncate(at),
            _ => { document.remove(at); }
        }
        prop_assert_eq!(scan_accepts(&document), serde_accepts(&document));
    }
}

#[test]
fn escapes_are_read_at_every_offset_in_a_block() {
    let endings = [
        r#"""#,
        r#"n""#,
        r#"x""#,
        r#"u00e9""#,
        r#"u00g9""#,
        r#""""#,
        "",
    ];
    for padding in 0..140 {
        for backslashes in [0, 1, 2, 3, 4, 63, 64, 65] {
            for ending in endings {
                let (padding, run) = ("a".repeat(padding), "\\".repeat(backslashes));
                let text = format!("\"{padding}{run}{ending}");
                let document = text.as_bytes();
                assert_eq!(scan_accepts(document), serde_accepts(document), "{text}");
            }
        }
    }
}

#[test]
fn nesting_is_limited_to_128() {
    let nested = |n: usize| format!(r#"{{"a":{}{}}}"#, "[".repeat(n - 1), "]".repeat(n - 1));
    assert_eq!(each_member(nested(128).as_bytes(), |_, _| {}), Ok(()));
    assert_eq!(
        each_member(nested(129).as_bytes(), |_, _| {}),
        Err(JsonError::TooDeep)
    );
}
