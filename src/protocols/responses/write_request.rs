//! Writes a request for a provider that speaks the Responses API.

use crate::json::{Json, object};
use crate::protocols::MIN_TRANSLATED_CAP;
use crate::protocols::TranslationTarget;
use crate::protocols::chat::write_request::{
    effort, format, function, has_failed_result, tool_choice,
};
use crate::protocols::neutral::{
    Block, Content, Effort, IdRule, MediaKind, Message, ReasoningSignature, Request, Role, Source,
    Tool, cannot_carry,
};
use crate::types::ApiError;

pub fn write(
    mut request: Request<'_>,
    to: &TranslationTarget<'_>,
    out: &mut String,
) -> Result<Vec<String>, ApiError> {
    if !request.stop.is_empty() {
        return Err(cannot_carry("stop", "stop sequences"));
    }
    request.fit_ids(IdRule::Plain);
    let (mut input, hints) = (Vec::new(), &request.hints);
    for message in &request.messages {
        items(message, &mut input)?;
    }
    hints.drop_if(request.uses_caching(), "cache_control");
    hints.drop_if(has_failed_result(&request), "is_error");
    let reasoning = effort(&request, to).map(|effort| {
        object! {"effort": effort.name(), "summary": (effort != Effort::None).then_some("auto")}
    });
    let mut body = object! {
        "model": to.model,
        "input": input,
        "tools": Json::from_iter(request.tools.iter().map(flat_function)).unless_empty(),
        "tool_choice": request.tool_choice.as_ref().map(|it| tool_choice(it, |name| name)),
        "parallel_tool_calls": request.allows_parallel_calls,
        "text": object! {
            "format": request.format.as_ref().map(|it| format(it, |details| details)),
            "verbosity": hints.take("verbosity"),
        }.unless_empty(),
        "max_output_tokens": request.max_tokens.map(|cap| cap.max(MIN_TRANSLATED_CAP)),
        "reasoning": reasoning,
        // The client sends the whole conversation each time, so the reasoning must travel with it.
        "store": hints.take("store").map_or(false.into(), Json::from),
        "include": (!to.may_not_reason).then(|| vec!["reasoning.encrypted_content".into()]),
        "user": hints.take_user(),
        "stream": request.streams.then_some(true),
    };
    for name in [
        "temperature",
        "top_p",
        "metadata",
        "prompt_cache_key",
        "prompt_cache_retention",
        "safety_identifier",
    ] {
        body = body.with(name, hints.take(name));
    }
    body.write(out);
    Ok(request.hints.into_dropped())
}

/// Here a function is strict unless it says otherwise.
fn flat_function<'a>(tool: &'a Tool<'_>) -> Json<'a> {
    object! {"type": "function"}
        .and(function(tool))
        .with("strict", tool.is_strict)
}

fn items<'a>(message: &'a Message<'_>, input: &mut Vec<Json<'a>>) -> Result<(), ApiError> {
    let is_part = |block: &Block<'_>| matches!(block.content, Content::Text(_) | Content::Media(_));
    for blocks in message.blocks.chunk_by(|a, b| is_part(a) && is_part(b)) {
        input.push(match &blocks[0].content {
            Content::Call { id, tool, arguments } => {
                object! {"type": "function_call", "call_id": id, "name": tool.on_the_wire(), "arguments": arguments.encoded()}
            }
            Content::Result { id, blocks, .. } => object! {"type": "function_call_output", "call_id": id, "output": content(blocks)?},
            Content::Reasoning(text, ReasoningSignature::OpenAi { id, content }) => {
                let summary = (!text.is_empty()).then(|| object! {"type": "summary_text", "text": text});
                object! {"type": "reasoning", "id": id, "summary": vec![summary.into()], "encrypted_content": content}
            }
            Content::Reasoning(..) => continue,
            Content::Text(_) | Content::Media(_) => {
                let role = match message.role {
                    Role::System => "system",
                    Role::User => "user",
                    Role::Assistant => "assistant",
                };
                object! {"role": role, "content": content(blocks)?}
            }
        });
    }
    Ok(())
}

fn content<'a>(blocks: &'a [Block<'_>]) -> Result<Json<'a>, ApiError> {
    if blocks.iter().all(|block| block.media().is_none()) {
        return Ok(Block::joined(blocks).into());
    }
    let part = |block: &'a Block<'_>| {
        let Some(media) = block.media() else {
            return Ok(object! {"type": "input_text", "text": block.text().unwrap_or_default()});
        };
        Ok(match (media.kind, &media.source) {
            (MediaKind::Image, _) => {
                let detail = if media.detail.is_empty() {
                    "auto".into()
                } else {
                    Json::from(&media.detail)
                };
                object! {"type": "input_image", "image_url": media.url(), "detail": detail}
            }
            (MediaKind::Document, Source::Url(_)) => {
                object! {"type": "input_file", "file_url": media.url()}
            }
            (MediaKind::Document, _) => {
                object! {"type": "input_file", "filename": media.file_name(), "file_data": media.url()}
            }
            (MediaKind::Audio, _) => return Err(cannot_carry("messages", "audio")),
        })
    };
    blocks.iter().map(part).collect()
}
