//! Follows an answer that passes through: its usage, its ending and its errors.

use std::sync::LazyLock;

use crate::json::{self, Value};
use crate::protocols::sse::Clues;
use crate::protocols::stream::{Kind, StreamProgress, Tally};
use crate::protocols::usage::{ReportedCost, Usage, count};

pub static CLUES: LazyLock<Clues> =
    LazyLock::new(|| Clues::new(&["\"usage\"", "\"finish_reason\"", "\"error\"", "[DONE]"]));

pub const TEXT_MEMBERS: &[&str] = &["content", "arguments", "text", "reasoning"];

pub fn read_event(data: &[u8], tally: &mut Tally) -> Kind {
    if data.trim_ascii() == b"[DONE]" {
        tally.reach(StreamProgress::Done);
        return Kind::Other;
    }
    let (mut usage, mut choices, mut finished, mut failed) = (None, 0, 0, false);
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
                Some(_) => finished += 1,
            }
        }),
        _ => read_member_usage(name, value, &mut usage),
    });
    if read.is_err() {
        return Kind::Other;
    }
    tally.usage = usage.or(tally.usage);
    tally.finish_reasons += finished;
    // Usage comes last, so it also ends the stream of a server that ignores `n`.
    if tally.finish_reasons >= tally.answers
        || tally.finish_reasons > 0 && usage.is_some() && choices == 0
    {
        tally.reach(StreamProgress::Finished);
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
        "usage" => read_usage(value),
        "x_groq" => value.get("usage").and_then(read_usage),
        // A verbose transcript's.
        "duration" if usage.is_none() => of_seconds(value),
        _ => None,
    };
    *usage = reported.or(*usage);
}

/// Reads a usage object under chat's names, or those that OpenAI's newer APIs use.
pub fn read_usage(reported: Value<'_>) -> Option<Usage> {
    let (mut input, mut output, mut total, mut audio) = (None, None, None, None);
    let (mut usage, mut cost) = (Usage::default(), ReportedCost::default());
    // Some servers send both sets of names, one of them as zeros.
    reported.each_member(|name, value| match name {
        "prompt_tokens" | "input_tokens" => input = input.max(count(value)),
        "completion_tokens" | "output_tokens" => output = output.max(count(value)),
        "reasoning_tokens" => usage.reasoning = count(value).unwrap_or(0).max(usage.reasoning),
        "total_tokens" => total = count(value),
        "seconds" => audio = of_seconds(value),
        "prompt_tokens_details" | "input_tokens_details" | "input_token_details" => {
            value.each_member(|name, value| {
                read_cache(name, value, &mut usage);
                usage.media_input += media_tokens(name, value);
            });
        }
        "completion_tokens_details" | "output_tokens_details" => {
            value.each_member(|name, value| match name {
                "reasoning_tokens" => usage.reasoning = count(value).unwrap_or(0),
                _ => usage.media_output += media_tokens(name, value),
            });
        }
        _ => {
            read_cache(name, value, &mut usage);
            cost.read_member(name, value);
        }
    });
    if input.or(output).or(total).is_none() {
        return audio;
    }
    let (output, total) = (output.unwrap_or(0), total.unwrap_or(0));
    let input = input.unwrap_or(total.saturating_sub(output));
    Some(Usage {
        input,
        // xAI and Google leave reasoning out of the completion count, but not out of the total.
        output: output.max(total.saturating_sub(input)),
        cost: cost.total(),
        ..usage
    })
}

fn read_cache(name: &str, value: Value<'_>, usage: &mut Usage) {
    let class = match name {
        "cached_tokens" | "prompt_cache_hit_tokens" => &mut usage.cache_read,
        "cache_write_tokens" => &mut usage.cache_write,
        _ => return,
    };
    *class = count(value).unwrap_or(0).max(*class);
}

fn media_tokens(name: &str, value: Value<'_>) -> u64 {
    let is_media = matches!(name, "audio_tokens" | "image_tokens");
    is_media.then(|| count(value)).flatten().unwrap_or(0)
}

fn of_seconds(value: Value<'_>) -> Option<Usage> {
    Some(Usage {
        seconds: Some((value.as_number()?.ceil() as u32).into()),
        ..Usage::default()
    })
}
