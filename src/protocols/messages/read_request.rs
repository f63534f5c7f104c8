//! Reads a client's Messages request into the neutral form.

use crate::json::{OptionalValue, Text, Value};
use crate::protocols::chat::read_request::{read_function, read_signature};
use crate::protocols::neutral::{
    Arguments, Content, Effort, InputBlock, Media, MediaKind, MediaSource, MessageRole,
    NeutralRequest, OptionalParams, OutputFormat, Reasoning, ReasoningSignature, Tool, ToolChoice,
    ToolName, schema, untranslatable,
};
use crate::types::ApiError;

const OPTIONAL_PARAMS: [&str; 4] = ["temperature", "top_p", "top_k", "cache_control"];

pub fn read<'a>(fields: &[(String, Value<'a>)]) -> Result<NeutralRequest<'a>, ApiError> {
    let field = |wanted| {
        fields
            .iter()
            .find(|(name, _)| name == wanted)
            .map(|it| it.1)
    };
    let mut request = NeutralRequest::default();
    request.add(
        MessageRole::System,
        read_content(field("system"), &request.params, 0)?,
    );
    let messages = field("messages").filter(|it| it.is_array());
    let messages = messages
        .ok_or_else(|| ApiError::invalid_field("messages", "must be a list of messages"))?;
    for message in messages.elements() {
        let [role, content] = message.pick(["role", "content"]);
        let role = match &*role.str_or_empty() {
            "user" => MessageRole::User,
            "assistant" => MessageRole::Assistant,
            "system" => MessageRole::System,
            _ => {
                return Err(ApiError::invalid_field(
                    "messages",
                    "must have the roles user, assistant and system only",
                ));
            }
        };
        request.add(role, read_content(content, &request.params, 0)?);
    }
    request.reasoning = field("thinking").map(read_thinking);
    for &(ref name, value) in fields {
        match name.as_str() {
            "model" | "system" | "messages" | "thinking" => {}
            "tools" => {
                (value.elements().into_iter()).try_for_each(|it| read_tool(it, &mut request))?
            }
            "tool_choice" => read_tool_choice(value, &mut request)?,
            "output_config" => read_output_config(value, &mut request)?,
            "output_format" => request.format = read_output_format(value),
            "max_tokens" => request.read_max_tokens(value),
            "stop_sequences" => request.read_stop(value),
            "stream" => request.streams = value.as_bool() == Some(true),
            "metadata" => request.params.add("user", "metadata", value.get("user_id")),
            other => request.params.add_if_known(&OPTIONAL_PARAMS, other, value),
        }
    }
    Ok(request)
}

pub fn read_thinking(thinking: Value<'_>) -> Reasoning {
    let [kind, budget] = thinking.pick(["type", "budget_tokens"]);
    let budget = budget.as_count();
    let effort = match kind.str_or_empty() == "disabled" {
        true => Effort::None,
        false => budget.map_or(Effort::High, Effort::from_budget),
    };
    Reasoning {
        budget: budget.filter(|_| effort != Effort::None),
        is_optional: budget.is_none(),
        ..Reasoning::new(effort, "thinking")
    }
}

fn read_output_config<'a>(
    config: Value<'a>,
    request: &mut NeutralRequest<'a>,
) -> Result<(), ApiError> {
    let [effort, format] = config.pick(["effort", "format"]);
    request.format = format
        .and_then(read_output_format)
        .or(request.format.take());
    if effort.is_some() {
        let effort = Effort::parse("output_config", &effort.str_or_empty())?;
        let effort_only = Reasoning {
            is_optional: true,
            ..Reasoning::new(effort, "output_config.effort")
        };
        match request.reasoning.get_or_insert(effort_only) {
            disabled if disabled.effort == Effort::None => {
                request.params.mark_dropped("output_config.effort")
            }
            reasoning => reasoning.effort = effort,
        }
    }
    Ok(())
}

fn read_output_format(format: Value<'_>) -> Option<OutputFormat<'_>> {
    let schema = format.get("schema")?;
    Some(OutputFormat::Schema {
        name: Text::default(),
        description: Text::default(),
        schema,
        is_strict: schema::suits_strict_mode(schema),
    })
}

/// Reads a string or a list of blocks. `depth` is 0 for a message's content and 1 inside a tool
/// result, which can't contain another tool result.
fn read_content<'a>(
    content: Option<Value<'a>>,
    params: &OptionalParams<'_>,
    depth: usize,
) -> Result<Vec<InputBlock<'a>>, ApiError> {
    let mut blocks = Vec::new();
    match content.map(|it| (it.as_text(), it)) {
        None => {}
        Some((Some(text), _)) => blocks.push(Content::Text(text).into()),
        Some((None, list)) if list.is_array() && depth <= 2 => {
            for block in list.elements() {
                read_block(block, params, depth, &mut blocks)?;
            }
        }
        Some(_) => {
            return Err(ApiError::invalid_field(
                "messages",
                "must have text or a list of blocks as `content`",
            ));
        }
    }
    Ok(blocks)
}

fn read_block<'a>(
    block: Value<'a>,
    params: &OptionalParams<'_>,
    depth: usize,
    out: &mut Vec<InputBlock<'a>>,
) -> Result<(), ApiError> {
    let [kind, text, cache, content, call_id, is_error] = block.pick([
        "type",
        "text",
        "cache_control",
        "content",
        "tool_use_id",
        "is_error",
    ]);
    let content = match (&*kind.str_or_empty(), depth) {
        ("text", _) => Content::Text(text.text_or_empty()),
        ("image", _) => read_media(MediaKind::Image, block)?,
        ("document", _) => read_media(MediaKind::Document, block)?,
        ("search_result", _) => {
            let heading = block
                .pick(["title", "source"])
                .map(OptionalValue::text_or_empty);
            let passages = read_content(content, params, depth + 1)?;
            Content::Text(Text::join(
                heading
                    .into_iter()
                    .chain([InputBlock::join_text(&passages).into_owned()]),
                "\n",
            ))
        }
        ("tool_reference", _) => Content::Text(block.get("tool_name").text_or_empty()),
        ("thinking", 0) => {
            let [text, signature] = block.pick(["thinking", "signature"]);
            Content::Reasoning(
                text.text_or_empty(),
                ReasoningSignature::from_signature(&signature.str_or_empty()),
            )
        }
        ("redacted_thinking", 0) => Content::Reasoning(
            Text::default(),
            ReasoningSignature::Redacted(block.get("data").str_or_empty().into()),
        ),
        ("tool_use", 0) => {
            let [id, name, input, extra] = block.pick(["id", "name", "input", "extra_content"]);
            out.extend(read_signature(extra));
            Content::ToolCall {
                id: id.str_or_empty().into_owned(),
                tool: ToolName::plain(name.str_or_empty()),
                arguments: (input.filter(|it| it.is_object()))
                    .map_or(Arguments::Encoded(input.text_or_empty()), Arguments::Object),
            }
        }
        ("tool_result", 0) => Content::ToolResult {
            id: call_id.str_or_empty().into_owned(),
            blocks: read_content(content, params, 1)?,
            is_error: is_error.as_bool() == Some(true),
        },
        // A hosted tool's call or result from an earlier turn. The model's text about it is kept.
        (hosted, 0) if hosted.ends_with("_tool_use") || hosted.ends_with("_tool_result") => {
            params.mark_dropped(&format!("messages.{hosted}"));
            return Ok(());
        }
        (other, _) => {
            return Err(untranslatable(
                "messages",
                format_args!("a block of the type `{other}`"),
            ));
        }
    };
    out.push(InputBlock { content, cache });
    Ok(())
}

fn read_media(kind: MediaKind, block: Value<'_>) -> Result<Content<'_>, ApiError> {
    let [source, title] = block.pick(["source", "title"]);
    let [source_kind, media_type, data, url] = source.pick(["type", "media_type", "data", "url"]);
    let source = match &*source_kind.str_or_empty() {
        "base64" => MediaSource::Inline {
            media_type: media_type.str_or_empty().into_owned(),
            base64: data.text_or_empty(),
        },
        "url" => MediaSource::from_url("messages", url.str_or_empty())?,
        "text" => {
            return Ok(Content::Text(Text::join(
                [title.text_or_empty(), data.text_or_empty()],
                "\n\n",
            )));
        }
        other => {
            return Err(untranslatable(
                "messages",
                format_args!("media whose source is `{other}`"),
            ));
        }
    };
    Ok(Content::Media(Media {
        name: title.text_or_empty(),
        ..Media::new(kind, source)
    }))
}

fn read_tool<'a>(tool: Value<'a>, request: &mut NeutralRequest<'a>) -> Result<(), ApiError> {
    let [kind, parameters, cache] = tool.pick(["type", "input_schema", "cache_control"]);
    match &*kind.str_or_empty() {
        "" | "custom" => request.tools.push(Tool {
            parameters,
            cache,
            ..read_function(tool)?
        }),
        hosted => request.params.mark_dropped(&format!("tools.{hosted}")),
    }
    Ok(())
}

fn read_tool_choice(choice: Value<'_>, request: &mut NeutralRequest<'_>) -> Result<(), ApiError> {
    let [kind, name, is_serial] = choice.pick(["type", "name", "disable_parallel_tool_use"]);
    request.allows_parallel_calls = is_serial.as_bool().map(|is_serial| !is_serial);
    request.tool_choice = Some(match &*kind.str_or_empty() {
        "auto" => ToolChoice::Auto,
        "none" => ToolChoice::None,
        "any" => ToolChoice::Required,
        "tool" => ToolChoice::Tool(ToolName::plain(name.str_or_empty())),
        _ => {
            return Err(ApiError::invalid_field(
                "tool_choice",
                "must have the type auto, none, any or tool",
            ));
        }
    });
    Ok(())
}
