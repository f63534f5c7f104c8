//! Writes a request for a provider that speaks Anthropic's messages.

use crate::json::{Json, object};
use crate::protocols::neutral::{
    Block, Content, IdRule, Media, MediaKind, Message, OutputFormat, ReasoningSignature, Request,
    Role, Source, Tool, ToolChoice, cannot_carry, schema,
};
use crate::protocols::{TranslationTarget, claude};
use crate::types::ApiError;

pub fn write(
    mut request: Request<'_>,
    to: &TranslationTarget<'_>,
    out: &mut String,
) -> Result<Vec<String>, ApiError> {
    request.fit_ids(IdRule::Plain);
    claude::ask_for_any_object(&mut request);
    let system = request.split_off_system(claude::can_read);
    let max_tokens = request
        .max_tokens
        .or(to.max_output_tokens)
        .unwrap_or(claude::DEFAULT_MAX_TOKENS);
    let (settings, hints) = (
        claude::Settings::of(&request, to.model, max_tokens),
        &request.hints,
    );
    let format = match &request.format {
        Some(OutputFormat::Schema { schema, .. }) => {
            object! {"type": "json_schema", "schema": schema::closed(*schema)}
        }
        _ => Json::Absent,
    };
    let body = object! {
        "model": to.model,
        "max_tokens": max_tokens,
        "system": blocks(&system)?.unless_empty(),
        "messages": request.messages.iter().map(message).collect::<Result<Json, _>>()?,
        "tools": Json::from_iter(request.tools.iter().map(tool)).unless_empty(),
        "tool_choice": tool_choice(&request),
        "stop_sequences": Json::from_iter(&request.stop).unless_empty(),
        "thinking": settings.thinking,
        "output_config": object! {"effort": settings.effort, "format": format}.unless_empty(),
        "temperature": settings.temperature,
        "top_p": settings.top_p,
        "top_k": settings.top_k,
        "metadata": object! {"user_id": hints.take("user")}.unless_empty(),
        "cache_control": hints.take("cache_control"),
        "stream": request.streams.then_some(true),
    };
    body.write(out);
    Ok(request.hints.into_dropped())
}

fn message<'a>(message: &'a Message<'_>) -> Result<Json<'a>, ApiError> {
    let role = if message.role == Role::User {
        "user"
    } else {
        "assistant"
    };
    Ok(object! {"role": role, "content": blocks(&message.blocks)?})
}

fn blocks<'a>(blocks: &'a [Block<'_>]) -> Result<Json<'a>, ApiError> {
    blocks.iter().map(block).collect()
}

fn block<'a>(block: &'a Block<'_>) -> Result<Json<'a>, ApiError> {
    let written = match &block.content {
        Content::Text(text) if text.is_blank() => Json::Absent,
        Content::Text(text) => object! {"type": "text", "text": text},
        Content::Media(it) => media(it)?,
        Content::Reasoning(_, ReasoningSignature::Redacted(data)) => {
            return Ok(object! {"type": "redacted_thinking", "data": data});
        }
        Content::Reasoning(text, seal) => {
            return Ok(
                object! {"type": "thinking", "thinking": text, "signature": seal.to_signature()},
            );
        }
        Content::Call {
            id,
            tool,
            arguments,
        } => {
            object! {"type": "tool_use", "id": id, "name": tool.on_the_wire(), "input": arguments.object()}
        }
        Content::Result {
            id,
            blocks: content,
            is_error,
        } => object! {
            "type": "tool_result",
            "tool_use_id": id,
            "content": blocks(content)?.unless_empty(),
            "is_error": is_error.then_some(true),
        },
    };
    Ok(written.with("cache_control", block.cache))
}

fn media<'a>(media: &'a Media<'_>) -> Result<Json<'a>, ApiError> {
    let source = match &media.source {
        Source::Inline { media_type, base64 } => {
            object! {"type": "base64", "media_type": media_type, "data": base64}
        }
        Source::Url(_) => object! {"type": "url", "url": media.url()},
    };
    match (media.kind, media.media_type()) {
        (MediaKind::Image | MediaKind::Document, "application/pdf") => Ok(
            object! {"type": "document", "source": source, "title": Json::from(&media.name).unless_empty()},
        ),
        (MediaKind::Image, _) => Ok(object! {"type": "image", "source": source}),
        (_, other) => Err(cannot_carry(
            "messages",
            format_args!("media of the type `{other}`"),
        )),
    }
}

fn tool<'a>(tool: &'a Tool<'_>) -> Json<'a> {
    let strict_schema = tool
        .parameters
        .filter(|_| tool.is_strict)
        .map(schema::closed);
    object! {
        "name": tool.name.on_the_wire(),
        "description": Json::from(&tool.description).unless_empty(),
        "strict": strict_schema.as_ref().map(|_| true),
        "input_schema": strict_schema.unwrap_or_else(|| tool.schema()),
        "cache_control": tool.cache,
    }
}

fn tool_choice(request: &Request<'_>) -> Json<'static> {
    let is_serial = request.allows_parallel_calls == Some(false);
    let choice = match &request.tool_choice {
        None if !is_serial => return Json::Absent,
        Some(ToolChoice::None) => return object! {"type": "none"},
        None | Some(ToolChoice::Auto) => object! {"type": "auto"},
        Some(ToolChoice::Required) => object! {"type": "any"},
        Some(ToolChoice::Tool(tool)) => object! {"type": "tool", "name": tool.on_the_wire()},
    };
    choice.with("disable_parallel_tool_use", is_serial.then_some(true))
}
