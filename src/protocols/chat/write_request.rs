//! Writes a request for a provider that speaks chat.

use crate::json::{self, Json, Member, Text, object};
use crate::protocols::TranslationTarget;
use crate::protocols::neutral::{
    Block, Content, Effort, IdRule, Media, MediaKind, OutputFormat, ReasoningSignature, Request,
    Role, Source, Tool, ToolChoice, cannot_carry,
};
use crate::types::ApiError;

pub fn write(
    mut request: Request<'_>,
    to: &TranslationTarget<'_>,
    out: &mut String,
) -> Result<Vec<String>, ApiError> {
    request.fit_ids(match to.takes_only_basics {
        true => IdRule::NineLettersOrDigits,
        false => IdRule::UpToForty,
    });
    let (mut messages, hints) = (Vec::new(), &request.hints);
    for message in &request.messages {
        match message.role {
            Role::System => messages
                .push(object! {"role": "system", "content": content(message.blocks.iter(), to)?}),
            Role::User => user_turn(&message.blocks, to, &mut messages)?,
            Role::Assistant => messages.push(assistant_turn(&message.blocks, to)?),
        }
    }
    hints.drop_if(
        request.uses_caching() && !to.takes_cache_control,
        "cache_control",
    );
    hints.drop_if(has_failed_result(&request), "is_error");
    let asks_for_usage = request.streams && to.takes_stream_options;
    let mut body = object! {
        "model": to.model,
        "messages": messages,
        "tools": Json::from_iter(request.tools.iter().map(tool)).unless_empty(),
        "tool_choice": request.tool_choice.as_ref().map(|it| tool_choice(it, |name| object! {"function": name})),
        "parallel_tool_calls": request.allows_parallel_calls,
        "response_format": request.format.as_ref().map(|it| format(it, |details| object! {"json_schema": details})),
        "stop": Json::from_iter(&request.stop).unless_empty(),
        "reasoning_effort": effort(&request, to).map(Effort::name),
        "temperature": hints.take("temperature"),
        "top_p": hints.take("top_p"),
        "stream": request.streams.then_some(true),
        "stream_options": asks_for_usage.then(|| object! {"include_usage": true}),
    }
    .with(to.cap_field, request.max_tokens);
    if !to.takes_only_basics {
        body = body.with("user", hints.take_user());
    }
    if to.is_openai {
        for name in [
            "prompt_cache_key",
            "prompt_cache_retention",
            "safety_identifier",
            "verbosity",
        ] {
            body = body.with(name, hints.take(name));
        }
    }
    body.write(out);
    Ok(request.hints.into_dropped())
}

/// A tool's message holds only text, so what else it gave follows as the user's.
fn user_turn<'a>(
    blocks: &'a [Block<'_>],
    to: &TranslationTarget<'_>,
    messages: &mut Vec<Json<'a>>,
) -> Result<(), ApiError> {
    let mut rest = Vec::new();
    for block in blocks {
        let Content::Result { id, blocks, .. } = &block.content else {
            rest.push(block);
            continue;
        };
        let text = match block.cache.filter(|_| to.takes_cache_control) {
            Some(cache) => vec![
                object! {"type": "text", "text": Block::joined(blocks), "cache_control": cache},
            ]
            .into(),
            None => Json::from(Block::joined(blocks)),
        };
        messages.push(object! {"role": "tool", "tool_call_id": id, "content": text});
        rest.extend(blocks.iter().filter(|it| it.media().is_some()));
    }
    if !rest.is_empty() {
        messages.push(object! {"role": "user", "content": content(rest.into_iter(), to)?});
    }
    Ok(())
}

fn assistant_turn<'a>(
    blocks: &'a [Block<'_>],
    to: &TranslationTarget<'_>,
) -> Result<Json<'a>, ApiError> {
    let (mut calls, mut signature, mut details) = (Vec::new(), None, Vec::new());
    let (mut field, mut thoughts) = (None, Vec::new());
    for block in blocks {
        match &block.content {
            Content::Call {
                id,
                tool,
                arguments,
            } => calls.push(object! {
                "id": id,
                "type": "function",
                "function": object! {"name": tool.on_the_wire(), "arguments": arguments.encoded()},
                "extra_content": signature.take().map(extra_content),
            }),
            Content::Reasoning(_, ReasoningSignature::Gemini(it)) if !to.takes_only_basics => {
                signature = Some(it.as_str())
            }
            Content::Reasoning(text, ReasoningSignature::ChatField(name)) => {
                field = ["reasoning_content", "reasoning"]
                    .into_iter()
                    .find(|it| it == name);
                thoughts.push(text.borrowed());
            }
            Content::Reasoning(text, ReasoningSignature::ChatDetails(json)) => {
                let entries = json::parse(json.as_bytes()).ok().items();
                details.extend(entries.into_iter().map(|entry| detail(entry, text)));
            }
            Content::Media(_) => {
                return Err(cannot_carry("messages", "media in the assistant's turn"));
            }
            _ => {}
        }
    }
    let text = Block::joined(blocks);
    let message = object! {
        "role": "assistant",
        "content": if text.is_empty() && !calls.is_empty() { Json::NULL } else { text.into() },
        "tool_calls": Json::from(calls).unless_empty(),
        "reasoning_details": Json::from(details).unless_empty(),
    };
    Ok(match field.filter(|_| !to.takes_only_basics) {
        Some(field) => message.with(field, Text::join(thoughts, "")),
        None => message,
    })
}

pub fn extra_content(signature: &str) -> Json<'_> {
    object! {"google": object! {"thought_signature": signature}}
}

/// A signature is over the whole text, which a stream gave apart from it.
fn detail<'a>(entry: json::Value<'a>, text: &'a Text<'_>) -> Json<'a> {
    let [kind, signature, format, id, index] =
        entry.pick(["type", "signature", "format", "id", "index"]);
    match signature {
        Some(_) => {
            object! {"type": kind, "text": text, "signature": signature, "format": format, "id": id, "index": index}
        }
        None => entry.into(),
    }
}

/// One string where that loses nothing, since not every server takes parts.
fn content<'a, 'b: 'a>(
    blocks: impl Iterator<Item = &'a Block<'b>> + Clone,
    to: &TranslationTarget<'_>,
) -> Result<Json<'a>, ApiError> {
    let cache = |block: &Block<'b>| block.cache.filter(|_| to.takes_cache_control);
    if blocks
        .clone()
        .all(|it| it.media().is_none() && cache(it).is_none())
    {
        return Ok(Block::joined(blocks).into());
    }
    let part = |block: &'a Block<'b>| {
        let part = match block.media() {
            Some(media) => self::media(media)?,
            None => object! {"type": "text", "text": block.text().unwrap_or_default()},
        };
        Ok(part.with("cache_control", cache(block)))
    };
    blocks.map(part).collect()
}

fn media<'a>(media: &'a Media<'_>) -> Result<Json<'a>, ApiError> {
    Ok(match (media.kind, &media.source) {
        (MediaKind::Image, _) => {
            let detail = Some(&media.detail).filter(|it| matches!(it.as_escaped(), "low" | "high"));
            object! {"type": "image_url", "image_url": object! {"url": media.url(), "detail": detail}}
        }
        (MediaKind::Document, Source::Inline { .. }) => {
            object! {"type": "file", "file": object! {"filename": media.file_name(), "file_data": media.url()}}
        }
        _ => return Err(cannot_carry("messages", "a document as a URL")),
    })
}

fn tool<'a>(tool: &'a Tool<'_>) -> Json<'a> {
    object! {"type": "function", "function": function(tool).with("strict", tool.is_strict.then_some(true))}
}

// What follows is the same in the Responses API, but for how deep it is nested.

pub fn function<'a>(tool: &'a Tool<'_>) -> Json<'a> {
    object! {
        "name": tool.name.on_the_wire(),
        "description": Json::from(&tool.description).unless_empty(),
        "parameters": tool.schema(),
    }
}

pub fn tool_choice<'a>(choice: &ToolChoice, nest: fn(Json<'a>) -> Json<'a>) -> Json<'a> {
    match choice {
        ToolChoice::Auto => "auto".into(),
        ToolChoice::None => "none".into(),
        ToolChoice::Required => "required".into(),
        ToolChoice::Tool(tool) => {
            object! {"type": "function"}.and(nest(object! {"name": tool.on_the_wire()}))
        }
    }
}

pub fn format<'a>(format: &'a OutputFormat<'_>, nest: fn(Json<'a>) -> Json<'a>) -> Json<'a> {
    let OutputFormat::Schema {
        name,
        description,
        schema,
        is_strict,
    } = format
    else {
        return object! {"type": "json_object"};
    };
    object! {"type": "json_schema"}.and(nest(object! {
        "name": if name.is_empty() { Text::of("response") } else { name.borrowed() },
        "description": Json::from(description).unless_empty(),
        "schema": *schema,
        "strict": *is_strict,
    }))
}

/// A model that does not reason refuses any effort, and most that do refuse `none`.
pub fn effort(request: &Request<'_>, to: &TranslationTarget<'_>) -> Option<Effort> {
    let reasoning = request.reasoning?;
    let is_risky = reasoning.is_optional && (to.may_not_reason || reasoning.effort == Effort::None);
    request.hints.drop_if(is_risky, reasoning.field);
    (!is_risky).then_some(reasoning.effort)
}

pub fn has_failed_result(request: &Request<'_>) -> bool {
    (request.blocks()).any(|it| matches!(it.content, Content::Result { is_error: true, .. }))
}
