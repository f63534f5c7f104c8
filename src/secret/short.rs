//! Redacts secrets that are short enough to occur by chance, such as a header value of `1` or
//! `prod`.
//!
//! Only whole words match, and in JSON only within string values, so that an error stays readable
//! and still parses.

use serde::de::IgnoredAny;

use super::REDACTED;

/// `text` is JSON, a server-sent event, or anything else.
pub fn redact(secret: &str, text: &str) -> String {
    let is_json = |text: &str| serde_json::from_str::<IgnoredAny>(text).is_ok();
    if is_json(text) {
        return redact_json(secret, text);
    }
    let redact_line = |line: &str| match line.strip_prefix("data:") {
        Some(data) if is_json(data) => format!("data:{}", redact_json(secret, data)),
        _ => redact_words(secret, line),
    };
    text.split_inclusive('\n').map(redact_line).collect()
}

fn redact_json(secret: &str, mut json: &str) -> String {
    let mut output = String::with_capacity(json.len());
    while let Some(start) = json.find('"') {
        output.push_str(&json[..start]);
        let literal;
        (literal, json) = json[start..].split_at(literal_length(&json[start..]));
        let is_name = json.trim_start().starts_with(':');
        match serde_json::from_str::<String>(literal) {
            _ if is_name => output.push_str(literal),
            Ok(value) if value.contains(secret) => {
                output += &serde_json::Value::from(redact_words(secret, &value)).to_string();
            }
            Ok(_) => output.push_str(literal),
            // The literal has an unpaired surrogate, so it can't be decoded.
            Err(_) => output += &redact_words(secret, literal),
        }
    }
    output + json
}

/// The length of the string literal that `json` starts with, including its quotes.
fn literal_length(json: &str) -> usize {
    let mut is_escaped = false;
    let end = json.bytes().skip(1).position(|byte| {
        let is_end = byte == b'"' && !is_escaped;
        is_escaped = byte == b'\\' && !is_escaped;
        is_end
    });
    end.map_or(json.len(), |at| at + 2)
}

fn redact_words(secret: &str, text: &str) -> String {
    let (mut output, mut copied) = (String::with_capacity(text.len()), 0);
    for (start, _) in text.match_indices(secret) {
        let end = start + secret.len();
        if !continues_word(text[..start].bytes().rev()) && !continues_word(text[end..].bytes()) {
            output.extend([&text[copied..start], REDACTED]);
            copied = end;
        }
    }
    output + &text[copied..]
}

/// Whether the `adjacent` bytes continue a word. `gpt-4.1` counts as one word.
fn continues_word(mut adjacent: impl Iterator<Item = u8>) -> bool {
    let next = match adjacent.next() {
        Some(b'-' | b'_' | b'.') => adjacent.next(),
        other => other,
    };
    next.is_some_and(|byte| byte.is_ascii_alphanumeric())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_word_in_a_value_is_redacted() {
        for (text, output) in [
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
            assert_eq!(redact("1", text), output);
        }
    }
}
