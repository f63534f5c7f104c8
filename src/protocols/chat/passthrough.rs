//! Reads usage, completion and errors from a passthrough response.

use std::sync::LazyLock;

use crate::json::{self, Value};
use crate::protocols::sse::EventFilter;
use crate::protocols::stream::{EventKind, StreamProgress, StreamState};
use crate::protocols::usage::{ReportedCost, Usage, count};

pub static EVENT_FILTER: LazyLock<EventFilter> =
    LazyLock::new(|| EventFilter::new(&["\"usage\"", "\"finish_reason\"", "\"error\"", "[DONE]"]));

/// Suffixes of the keys that hold generated text, for estimating output tokens.
pub const TEXT_FIELDS: &[&str] = &["content", "arguments", "text", "reasoning"];

pub fn read_event(data: &[u8], state: &mut StreamState) -> EventKind {
    if data.trim_ascii() == b"[DONE]" {
        state.advance_to(StreamProgress::Done);
        return EventKind::Other;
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
        return EventKind::Other;
    }
    state.usage = usage.or(state.usage);
    state.finish_reasons += finished;
    // Usage comes last, so it also ends the stream of a server that ignores `n`.
    if state.finish_reasons >= state.choices
        || state.finish_reasons > 0 && usage.is_some() && choices == 0
    {
        state.advance_to(StreamProgress::Finished);
    }
    match usage {
        _ if failed => EventKind::Error,
        Some(_) if choices == 0 => EventKind::UsageOnly,
        _ => EventKind::Other,
    }
}

/// Updates `usage` from a top-level field of a response or chunk, if that field reports usage.
pub fn read_member_usage(name: &str, value: Value<'_>, usage: &mut Option<Usage>) {
    let reported = match name {
        "usage" => read_usage(value),
        "x_groq" => value.get("usage").and_then(read_usage),
        // The audio duration of a `verbose_json` transcription.
        "duration" if usage.is_none() => duration_usage(value),
        _ => None,
    };
    *usage = reported.or(*usage);
}

/// Reads a usage object, with the field names of either Chat Completions or OpenAI's newer APIs.
pub fn read_usage(reported: Value<'_>) -> Option<Usage> {
    let (mut input, mut output, mut total, mut audio) = (None, None, None, None);
    let (mut usage, mut cost) = (Usage::default(), ReportedCost::default());
    // Some servers send both sets of names, one of them as zeros.
    reported.each_member(|name, value| match name {
        "prompt_tokens" | "input_tokens" => input = input.max(count(value)),
        "completion_tokens" | "output_tokens" => output = output.max(count(value)),
        "reasoning_tokens" => usage.reasoning = count(value).unwrap_or(0).max(usage.reasoning),
        "total_tokens" => total = count(value),
        "seconds" => audio = duration_usage(value),
        "prompt_tokens_details" | "input_tokens_details" | "input_token_details" => {
            value.each_member(|name, value| {
                read_cache_tokens(name, value, &mut usage);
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
            read_cache_tokens(name, value, &mut usage);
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
        // xAI and Google exclude reasoning from the completion count, but include it in the total.
        output: output.max(total.saturating_sub(input)),
        cost: cost.total(),
        ..usage
    })
}

fn read_cache_tokens(name: &str, value: Value<'_>, usage: &mut Usage) {
    let tokens = match name {
        "cached_tokens" | "prompt_cache_hit_tokens" => &mut usage.cache_read,
        "cache_write_tokens" => &mut usage.cache_write,
        _ => return,
    };
    *tokens = count(value).unwrap_or(0).max(*tokens);
}

fn media_tokens(name: &str, value: Value<'_>) -> u64 {
    let is_media = matches!(name, "audio_tokens" | "image_tokens");
    is_media.then(|| count(value)).flatten().unwrap_or(0)
}

fn duration_usage(value: Value<'_>) -> Option<Usage> {
    Some(Usage {
        seconds: Some((value.as_number()?.ceil() as u32).into()),
        ..Usage::default()
    })
}
