//! Hides secrets that are short enough to occur by chance, such as a header's `1` or `prod`.
//!
//! One counts only as a whole word, and in JSON only within a string value, so that an error stays
//! readable and parses as before.

use serde::de::IgnoredAny;

use super::REDACTED;

/// `text` is JSON, a server-sent event, or anything else.
pub fn hide(secret: &str, text: &str) -> String {
    let is_json = |text: &str| serde_json::from_str::<IgnoredAny>(text).is_ok();
    if is_json(text) {
        return in_json(secret, text);
    }
    let in_line = |line: &str| match line.strip_prefix("data:") {
        Some(data) if is_json(data) => format!("data:{}", in_json(secret, data)),
        _ => in_prose(secret, line),
    };
    text.split_inclusive('\n').map(in_line).collect()
}

fn in_json(secret: &str, mut json: &str) -> String {
    let mut clean = String::with_capacity(json.len());
    while let Some(start) = json.find('"') {
        clean.push_str(&json[..start]);
        let literal;
        (literal, json) = json[start..].split_at(literal_length(&json[start..]));
        let is_name = json.trim_start().starts_with(':');
        match serde_json::from_str::<String>(literal) {
            _ if is_name => clean.push_str(literal),
            Ok(value) if value.contains(secret) => {
                clean += &serde_json::Value::from(in_prose(secret, &value)).to_string();
            }
            Ok(_) => clean.push_str(literal),
            // It has half a surrogate pair.
            Err(_) => clean += &in_prose(secret, literal),
        }
    }
    clean + json
}

/// Of the string that `json` starts with, counting its quotes.
fn literal_length(json: &str) -> usize {
    let mut is_escaped = false;
    let end = json.bytes().skip(1).position(|byte| {
        let is_end = byte == b'"' && !is_escaped;
        is_escaped = byte == b'\\' && !is_escaped;
        is_end
    });
    end.map_or(json.len(), |at| at + 2)
}

fn in_prose(secret: &str, text: &str) -> String {
    let (mut clean, mut done) = (String::with_capacity(text.len()), 0);
    for (start, _) in text.match_indices(secret) {
        let end = start + secret.len();
        if !goes_on(text[..start].bytes().rev()) && !goes_on(text[end..].bytes()) {
            clean.extend([&text[done..start], REDACTED]);
            done = end;
        }
    }
    clean + &text[done..]
}

/// Whether a word goes on into `beside`. `gpt-4.1` is one word.
fn goes_on(mut beside: impl Iterator<Item = u8>) -> bool {
    let next = match beside.next() {
        Some(b'-' | b'_' | b'.') => beside.next(),
        other => other,
    };
    next.is_some_and(|byte| byte.is_ascii_alphanumeric())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_word_in_a_value_is_hidden() {
        for (text, clean) in [
            ("gpt-4.1 has 10, not 1.", "gpt-4.1 has 10, not [redacted]."),
            (
                r#"{"1": 1, "a": "\"\\", "b": "x\n1"}"#,
                r#"{"1": 1, "a": "\"\\", "b": "x\n[redacted]"}"#,
            ),
            (
                "event: error\ndata: [1, \"1\"]\n\n",
                "event: error\ndata: [1, \"[redacted]\"]\n\n",
            ),
        ] {
            assert_eq!(hide("1", text), clean);
        }
    }
}
