//! Writes a request for `generateContent`.

use std::collections::HashMap;

use crate::json::{Json, object};
use crate::protocols::TranslationTarget;
use crate::protocols::neutral::{
    Block, Content, Effort, IdRule, Media, Message, OutputFormat, Reasoning, ReasoningSignature,
    Request, Role, Source, Tool, ToolChoice, ToolName, cannot_carry,
};
use crate::types::ApiError;

/// What Google says to send for a call whose signature is lost, or that another model made.
const NO_SIGNATURE: &str = "skip_thought_signature_validator";

pub fn write(
    mut request: Request<'_>,
    to: &TranslationTarget<'_>,
    out: &mut String,
) -> Result<Vec<String>, ApiError> {
    request.fit_ids(IdRule::Plain);
    request
        .hints
        .drop_if(request.uses_caching(), "cache_control");
    let system = request.split_off_system(|seal| matches!(seal, ReasoningSignature::Gemini(_)));
    if system.iter().any(|block| block.text().is_none()) {
        return Err(cannot_carry("messages", "media in a system message"));
    }
    let (mut names, hints) = (HashMap::new(), &request.hints);
    let contents = request
        .messages
        .iter()
        .map(|message| content(message, &mut names));
    hints.drop_if(
        request.allows_parallel_calls == Some(false),
        "parallel_tool_calls",
    );
    hints.drop_if(
        request.tools.iter().any(|tool| tool.is_strict),
        "tools.strict",
    );
    let declarations = Json::from_iter(request.tools.iter().map(declaration)).unless_empty();
    let system =
        Json::from_iter(system.iter().map(|block| object! {"text": block.text()})).unless_empty();
    let schema = match &request.format {
        Some(OutputFormat::Schema { schema, .. }) => Some(*schema),
        _ => None,
    };
    let body = object! {
        "systemInstruction": object! {"parts": system}.unless_empty(),
        "contents": contents.collect::<Result<Json, _>>()?,
        "tools": Json::from(vec![object! {"functionDeclarations": declarations}.unless_empty()]).unless_empty(),
        "toolConfig": request.tool_choice.as_ref().map(tool_config),
        "generationConfig": object! {
            "maxOutputTokens": request.max_tokens,
            "stopSequences": Json::from_iter(&request.stop).unless_empty(),
            "temperature": hints.take("temperature"),
            "topP": hints.take("top_p"),
            "topK": hints.take("top_k"),
            "seed": hints.take_if("seed", |it| it.as_json().parse::<i32>().is_ok()),
            "responseMimeType": request.format.as_ref().map(|_| "application/json"),
            "responseJsonSchema": schema,
            "thinkingConfig": thinking_config(&request, to.model),
        }.unless_empty(),
    };
    body.write(out);
    Ok(request.hints.into_dropped())
}

/// A result is known by its tool's name, so `names` keeps those of the calls so far.
fn content<'a>(
    message: &'a Message<'_>,
    names: &mut HashMap<&'a str, &'a ToolName>,
) -> Result<Json<'a>, ApiError> {
    let (mut parts, mut attachments, mut has_call) = (Vec::new(), Vec::new(), false);
    let signature_at = |index: Option<usize>| match &message.blocks.get(index?)?.content {
        Content::Reasoning(_, ReasoningSignature::Gemini(signature)) => Some(signature.as_str()),
        _ => None,
    };
    let is_call = |index: usize| {
        matches!(
            message.blocks.get(index),
            Some(Block {
                content: Content::Call { .. },
                ..
            })
        )
    };
    let is_text =
        |index: Option<usize>| index.is_some_and(|index| message.blocks[index].text().is_some());
    for (index, block) in message.blocks.iter().enumerate() {
        // A signature belongs to the call after it, or else to the text before it.
        parts.push(match &block.content {
            Content::Text(text) => {
                object! {"text": text, "thoughtSignature": signature_at(Some(index + 1)).filter(|_| !is_call(index + 2))}
            }
            Content::Reasoning(..) if is_call(index + 1) || is_text(index.checked_sub(1)) => continue,
            Content::Reasoning(..) => object! {"text": "", "thoughtSignature": signature_at(Some(index))},
            Content::Media(it) => media(it),
            Content::Call { id, tool, arguments } => {
                names.insert(id, tool);
                let placeholder = (!std::mem::replace(&mut has_call, true)).then_some(NO_SIGNATURE);
                object! {
                    "functionCall": object! {"id": id, "name": tool.on_the_wire(), "args": arguments.object()},
                    "thoughtSignature": signature_at(index.checked_sub(1)).or(placeholder),
                }
            }
            Content::Result { id, blocks, is_error } => {
                let orphan = || ApiError::invalid_field("messages", "has a tool's result with no call before it");
                let name = names.get(id.as_str()).ok_or_else(orphan)?.on_the_wire();
                attachments.extend(blocks.iter().filter_map(Block::media).map(media));
                let response = object! {}.with(if *is_error { "error" } else { "output" }, Block::joined(blocks));
                object! {"functionResponse": object! {"id": id, "name": name, "response": response}}
            }
        });
    }
    parts.append(&mut attachments);
    Ok(object! {"role": if message.role == Role::User { "user" } else { "model" }, "parts": parts})
}

fn media<'a>(media: &'a Media<'_>) -> Json<'a> {
    match &media.source {
        Source::Inline { media_type, base64 } => {
            object! {"inlineData": object! {"mimeType": media_type, "data": base64}}
        }
        Source::Url(_) => {
            object! {"fileData": object! {"mimeType": media.media_type(), "fileUri": media.url()}}
        }
    }
}

/// `parameters` would take only a part of JSON Schema, with no `$ref` or `additionalProperties`.
fn declaration<'a>(tool: &'a Tool<'_>) -> Json<'a> {
    object! {
        "name": tool.name.on_the_wire(),
        "description": Json::from(&tool.description).unless_empty(),
        "parametersJsonSchema": tool.schema(),
    }
}

fn tool_config(choice: &ToolChoice) -> Json<'static> {
    let config = match choice {
        ToolChoice::Auto => object! {"mode": "AUTO"},
        ToolChoice::None => object! {"mode": "NONE"},
        ToolChoice::Required => object! {"mode": "ANY"},
        ToolChoice::Tool(tool) => {
            object! {"mode": "ANY", "allowedFunctionNames": vec![tool.on_the_wire().into()]}
        }
    };
    object! {"functionCallingConfig": config}
}

/// Gemini 2.5 thinks within a budget, and later ones at a level. Few can stop altogether.
fn thinking_config(request: &Request<'_>, model: &str) -> Option<Json<'static>> {
    const MOST_TOKENS: u64 = 24_576;
    let reasoning @ Reasoning { effort, .. } = request.reasoning?;
    if reasoning.is_optional
        && ["gemini-1", "gemini-2.0", "gemma"]
            .iter()
            .any(|it| model.starts_with(it))
    {
        request.hints.drop_field(reasoning.field);
        return None;
    }
    let config = object! {"includeThoughts": effort != Effort::None};
    if reasoning.budget.is_some() || model.starts_with("gemini-2") {
        let least = if model.contains("pro") { 128 } else { 0 };
        return Some(config.with(
            "thinkingBudget",
            reasoning.tokens().clamp(least, MOST_TOKENS),
        ));
    }
    let level = match effort {
        Effort::None | Effort::Minimal | Effort::Low => "LOW",
        Effort::Medium => "MEDIUM",
        Effort::High | Effort::ExtraHigh | Effort::Max => "HIGH",
    };
    Some(config.with("thinkingLevel", level))
}
