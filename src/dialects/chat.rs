//! OpenAI's chat and legacy completions, as its many imitators speak them too.

use std::sync::LazyLock;

use super::sse::Clues;
use super::stream::{Kind, Progress, Tally};
use super::usage::{Usage, count};
use crate::json::{self, Value};

pub static CLUES: LazyLock<Clues> =
    LazyLock::new(|| Clues::new(&["\"usage\"", "\"finish_reason\"", "\"error\"", "[DONE]"]));

pub fn read_event(data: &[u8], tally: &mut Tally) -> Kind {
    if data.trim_ascii() == b"[DONE]" {
        tally.reach(Progress::Done);
        return Kind::Other;
    }
    let (mut usage, mut choices, mut finished, mut failed) = (None, 0, false, false);
    let read = json::each_member(data, |name, value| match name {
        "error" => failed |= !value.is_null(),
        "object" => failed |= value.as_str().as_deref() == Some("error"),
        "choices" => value.each_element(|choice| {
            choices += 1;
            match choice
                .get("finish_reason")
                .and_then(Value::as_str)
                .as_deref()
            {
                None | Some("") => {}
                Some("error") => failed = true,
                Some(_) => finished = true,
            }
        }),
        _ => read_member_usage(name, value, &mut usage),
    });
    if read.is_err() {
        return Kind::Other;
    }
    tally.usage = usage.or(tally.usage);
    if finished {
        tally.reach(Progress::Finished);
    }
    match usage {
        _ if failed => Kind::Error,
        Some(_) if choices == 0 => Kind::UsageOnly,
        _ => Kind::Other,
    }
}

/// Takes the usage from a top-level member of an answer or chunk, if that is one that holds it.
pub fn read_member_usage(name: &str, value: Value<'_>, usage: &mut Option<Usage>) {
    let reported = match name {
        "usage" => Some(value),
        "x_groq" => value.get("usage"),
        _ => None,
    };
    *usage = reported.and_then(read_usage).or(*usage);
}

/// Reads a usage object under chat's names, or those that OpenAI's newer APIs use.
pub fn read_usage(reported: Value<'_>) -> Option<Usage> {
    let (mut input, mut output, mut total) = (None, None, None);
    let (mut cache_read, mut cache_write) = (None, None);
    let mut read_cache = |name: &str, value| match name {
        "cached_tokens" | "prompt_cache_hit_tokens" => cache_read = cache_read.max(count(value)),
        "cache_write_tokens" => cache_write = count(value),
        _ => {}
    };
    // Some servers send both sets of names, one of them as zeros.
    reported.each_member(|name, value| match name {
        "prompt_tokens" | "input_tokens" => input = input.max(count(value)),
        "completion_tokens" | "output_tokens" => output = output.max(count(value)),
        "total_tokens" => total = count(value),
        "prompt_tokens_details" | "input_tokens_details" => value.each_member(&mut read_cache),
        _ => read_cache(name, value),
    });
    input.or(output).or(total)?;
    let (output, total) = (output.unwrap_or(0), total.unwrap_or(0));
    let input = input.unwrap_or(total.saturating_sub(output));
    Some(Usage {
        input,
        cache_read: cache_read.unwrap_or(0),
        cache_write: cache_write.unwrap_or(0),
        // xAI and Google leave reasoning out of the completion count, but not out of the total.
        output: output.max(total.saturating_sub(input)),
    })
}
