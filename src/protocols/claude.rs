//! What Claude accepts, at Anthropic and at Bedrock alike.

use super::neutral::{Content, Effort, Message, OutputFormat, ReasoningSignature, Request, Role};
use crate::json::{Json, Text, object};

/// For a model that the price table lacks.
pub const DEFAULT_MAX_TOKENS: u64 = 8192;
const LEAST_BUDGET: u64 = 1024;
const JSON_ONLY: &str = "Answer with one JSON object, and nothing else.";

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Generation {
    /// It thinks within a budget. Other vendors' models behind this API do too.
    Budgeted,
    /// From 4.6, it decides by itself, given an effort.
    Adaptive,
    /// From 4.7, it takes neither a budget nor sampling settings.
    Unsampled,
}

impl Generation {
    fn of(model: &str) -> Self {
        let name = model.split_once("claude-").map_or("", |(_, name)| name);
        let words = name
            .split(['-', '.', '@', ':'])
            .skip_while(|it| it.parse::<u8>().is_err());
        let mut numbers = words.map_while(|it| it.parse::<u8>().ok());
        match (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0)) {
            (4, 6) => Self::Adaptive,
            version if version > (4, 6) || name.starts_with("mythos") => Self::Unsampled,
            _ => Self::Budgeted,
        }
    }
}

/// How a request's reasoning and sampling go to one model.
pub struct Settings<'a> {
    pub thinking: Json<'a>,
    pub effort: Option<&'static str>,
    pub temperature: Json<'a>,
    pub top_p: Json<'a>,
    pub top_k: Json<'a>,
}

impl<'a> Settings<'a> {
    pub fn of(request: &Request<'a>, model: &str, max_tokens: u64) -> Self {
        let (generation, hints) = (Generation::of(model), &request.hints);
        let (thinking, effort) = thinking(request, generation, max_tokens);
        let mut settings = Self {
            effort,
            temperature: Json::Absent,
            top_p: Json::Absent,
            top_k: Json::Absent,
            thinking,
        };
        if settings.thinking.is_absent() && generation < Generation::Unsampled {
            settings.temperature = hints.take_temperature_up_to_one();
            // Many clients send a 1 unasked, and Claude refuses it beside a temperature.
            let is_alone = settings.temperature.is_absent();
            settings.top_p = hints
                .take_if("top_p", |it| is_alone || it.as_number() != Some(1.0))
                .into();
            settings.top_k = hints.take("top_k").into();
        }
        settings
    }
}

fn thinking(
    request: &Request<'_>,
    generation: Generation,
    max_tokens: u64,
) -> (Json<'static>, Option<&'static str>) {
    let Some(reasoning) = request.reasoning else {
        return (Json::Absent, None);
    };
    let is_adaptive = match reasoning.budget {
        Some(_) => generation == Generation::Unsampled,
        None => generation >= Generation::Adaptive,
    };
    let effort = match (generation, reasoning.effort.max(Effort::Low)) {
        (Generation::Adaptive, Effort::ExtraHigh) => Effort::High,
        (_, effort) => effort,
    };
    let effort = is_adaptive.then(|| effort.name());
    if reasoning.effort == Effort::None {
        return (Json::Absent, effort);
    }
    // The cap is never raised, since a budget may rest on it.
    let room = match reasoning.budget {
        Some(budget) if budget < max_tokens => budget,
        _ => max_tokens / 2,
    };
    let budget = reasoning.tokens().min(room).max(LEAST_BUDGET);
    let is_prefilled = request
        .messages
        .last()
        .is_some_and(|it| it.role == Role::Assistant);
    let fits = is_adaptive || budget < max_tokens && !has_lost_its_thinking(&request.messages);
    if request.forces_a_call() || is_prefilled || !fits {
        request.hints.drop_field(reasoning.field);
        return (Json::Absent, effort);
    }
    match is_adaptive {
        true => (
            object! {"type": "adaptive", "display": "summarized"},
            effort,
        ),
        false => (object! {"type": "enabled", "budget_tokens": budget}, None),
    }
}

/// With thinking on, a tool loop must open with its thinking, which many clients don't keep.
fn has_lost_its_thinking(messages: &[Message<'_>]) -> bool {
    let is_a_question = |it: &Message<'_>| it.role == Role::User && !it.blocks[0].is_result();
    let turn = messages.rsplit(is_a_question).next().unwrap_or_default();
    (turn.first()).is_some_and(|first| !matches!(first.blocks[0].content, Content::Reasoning(..)))
}

pub fn can_read(seal: &ReasoningSignature) -> bool {
    matches!(
        seal,
        ReasoningSignature::Claude(_) | ReasoningSignature::Redacted(_)
    )
}

/// There is no JSON mode without a schema, so the model is asked in words, and the client is told.
pub fn ask_for_any_object(request: &mut Request<'_>) {
    if matches!(request.format, Some(OutputFormat::AnyObject)) {
        request.add(Role::System, [Content::Text(Text::of(JSON_ONLY)).into()]);
        request.hints.drop_field("json_object");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_models_generation_is_read_from_any_spelling_of_its_name() {
        let budgeted = [
            "claude-3-7-sonnet-20250219",
            "us.anthropic.claude-sonnet-4-20250514-v1:0",
            "claude-haiku-4-5",
            "kimi-k5",
        ];
        let adaptive = [
            "claude-opus-4-6",
            "global.anthropic.claude-opus-4-6-v1",
            "claude-sonnet-4.6",
        ];
        let unsampled = [
            "claude-opus-4-7@20260416",
            "claude-sonnet-5",
            "claude-mythos-preview",
        ];
        assert!(
            budgeted
                .iter()
                .all(|it| Generation::of(it) == Generation::Budgeted)
        );
        assert!(
            adaptive
                .iter()
                .all(|it| Generation::of(it) == Generation::Adaptive)
        );
        assert!(
            unsampled
                .iter()
                .all(|it| Generation::of(it) == Generation::Unsampled)
        );
    }
}
