//! Reads a client's request for one of Anthropic's messages.

use crate::json::{Member, Text, Value};
use crate::protocols::chat::read_request::{function, signature};
use crate::protocols::neutral::{
    Arguments, Block, Content, Effort, Hints, Media, MediaKind, OutputFormat, Reasoning,
    ReasoningSignature, Request, Role, Source, Tool, ToolChoice, ToolName, cannot_carry, schema,
};
use crate::types::ApiError;

const HINTS: [&str; 4] = ["temperature", "top_p", "top_k", "cache_control"];

pub fn read<'a>(fields: &[(String, Value<'a>)]) -> Result<Request<'a>, ApiError> {
    let field = |wanted| {
        fields
            .iter()
            .find(|(name, _)| name == wanted)
            .map(|it| it.1)
    };
    let mut request = Request::default();
    request.add(Role::System, blocks(field("system"), &request.hints, 0)?);
    let messages = field("messages").filter(|it| it.is_array());
    let messages = messages
        .ok_or_else(|| ApiError::invalid_field("messages", "must be a list of messages"))?;
    for message in messages.elements() {
        let [role, content] = message.pick(["role", "content"]);
        let role = match &*role.word() {
            "user" => Role::User,
            "assistant" => Role::Assistant,
            "system" => Role::System,
            _ => {
                return Err(ApiError::invalid_field(
                    "messages",
                    "must have the roles user, assistant and system only",
                ));
            }
        };
        request.add(role, blocks(content, &request.hints, 0)?);
    }
    request.reasoning = field("thinking").map(read_thinking);
    for &(ref name, value) in fields {
        match name.as_str() {
            "model" | "system" | "messages" | "thinking" => {}
            "tools" => (value.elements().into_iter()).try_for_each(|it| tool(it, &mut request))?,
            "tool_choice" => tool_choice(value, &mut request)?,
            "output_config" => output_config(value, &mut request)?,
            "output_format" => request.format = format(value),
            "max_tokens" => request.read_max_tokens(value),
            "stop_sequences" => request.read_stop(value),
            "stream" => request.streams = value.as_bool() == Some(true),
            "metadata" => request
                .hints
                .offer("user", "metadata", value.get("user_id")),
            other => request.hints.offer_if_among(&HINTS, other, value),
        }
    }
    Ok(request)
}

pub fn read_thinking(thinking: Value<'_>) -> Reasoning {
    let [kind, budget] = thinking.pick(["type", "budget_tokens"]);
    let budget = budget.count();
    let effort = match kind.word() == "disabled" {
        true => Effort::None,
        false => budget.map_or(Effort::High, Effort::of_budget),
    };
    Reasoning {
        budget: budget.filter(|_| effort != Effort::None),
        is_optional: budget.is_none(),
        ..Reasoning::of(effort, "thinking")
    }
}

fn output_config<'a>(config: Value<'a>, request: &mut Request<'a>) -> Result<(), ApiError> {
    let [effort, format] = config.pick(["effort", "format"]);
    request.format = format.and_then(self::format).or(request.format.take());
    if effort.is_some() {
        let effort = Effort::read("output_config", &effort.word())?;
        let by_itself = Reasoning {
            is_optional: true,
            ..Reasoning::of(effort, "output_config.effort")
        };
        match request.reasoning.get_or_insert(by_itself) {
            off if off.effort == Effort::None => request.hints.drop_field("output_config.effort"),
            reasoning => reasoning.effort = effort,
        }
    }
    Ok(())
}

fn format(format: Value<'_>) -> Option<OutputFormat<'_>> {
    let schema = format.get("schema")?;
    Some(OutputFormat::Schema {
        name: Text::default(),
        description: Text::default(),
        schema,
        is_strict: schema::suits_strict_mode(schema),
    })
}

/// A tool's result holds blocks too, at a `depth` of 1, and those hold none.
fn blocks<'a>(
    content: Option<Value<'a>>,
    hints: &Hints<'_>,
    depth: usize,
) -> Result<Vec<Block<'a>>, ApiError> {
    let mut blocks = Vec::new();
    match content.map(|it| (it.as_text(), it)) {
        None => {}
        Some((Some(text), _)) => blocks.push(Content::Text(text).into()),
        Some((None, list)) if list.is_array() && depth <= 2 => {
            for block in list.elements() {
                read_block(block, hints, depth, &mut blocks)?;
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
    hints: &Hints<'_>,
    depth: usize,
    out: &mut Vec<Block<'a>>,
) -> Result<(), ApiError> {
    let [kind, text, cache, content, call_id, is_error] = block.pick([
        "type",
        "text",
        "cache_control",
        "content",
        "tool_use_id",
        "is_error",
    ]);
    let content = match (&*kind.word(), depth) {
        ("text", _) => Content::Text(text.text()),
        ("image", _) => media(MediaKind::Image, block)?,
        ("document", _) => media(MediaKind::Document, block)?,
        ("search_result", _) => {
            let heading = block.pick(["title", "source"]).map(Member::text);
            let passages = blocks(content, hints, depth + 1)?;
            Content::Text(Text::join(
                heading
                    .into_iter()
                    .chain([Block::joined(&passages).into_owned()]),
                "\n",
            ))
        }
        ("tool_reference", _) => Content::Text(block.get("tool_name").text()),
        ("thinking", 0) => {
            let [text, signature] = block.pick(["thinking", "signature"]);
            Content::Reasoning(
                text.text(),
                ReasoningSignature::of_signature(&signature.word()),
            )
        }
        ("redacted_thinking", 0) => Content::Reasoning(
            Text::default(),
            ReasoningSignature::Redacted(block.get("data").word().into()),
        ),
        ("tool_use", 0) => {
            let [id, name, input, extra] = block.pick(["id", "name", "input", "extra_content"]);
            out.extend(signature(extra));
            Content::Call {
                id: id.word().into_owned(),
                tool: ToolName::plain(name.word()),
                arguments: (input.filter(|it| it.is_object()))
                    .map_or(Arguments::Encoded(input.text()), Arguments::Object),
            }
        }
        ("tool_result", 0) => Content::Result {
            id: call_id.word().into_owned(),
            blocks: blocks(content, hints, 1)?,
            is_error: is_error.flag() == Some(true),
        },
        // What a hosted tool did in an earlier turn. The model's own words on it remain.
        (hosted, 0) if hosted.ends_with("_tool_use") || hosted.ends_with("_tool_result") => {
            hints.drop_field(&format!("messages.{hosted}"));
            return Ok(());
        }
        (other, _) => {
            return Err(cannot_carry(
                "messages",
                format_args!("a block of the type `{other}`"),
            ));
        }
    };
    out.push(Block { content, cache });
    Ok(())
}

fn media(kind: MediaKind, block: Value<'_>) -> Result<Content<'_>, ApiError> {
    let [source, title] = block.pick(["source", "title"]);
    let [source_kind, media_type, data, url] =
        source.members(["type", "media_type", "data", "url"]);
    let source = match &*source_kind.word() {
        "base64" => Source::Inline {
            media_type: media_type.word().into_owned(),
            base64: data.text(),
        },
        "url" => Source::of_url("messages", url.word())?,
        "text" => {
            return Ok(Content::Text(Text::join(
                [title.text(), data.text()],
                "\n\n",
            )));
        }
        other => {
            return Err(cannot_carry(
                "messages",
                format_args!("media whose source is `{other}`"),
            ));
        }
    };
    Ok(Content::Media(Media {
        name: title.text(),
        ..Media::new(kind, source)
    }))
}

fn tool<'a>(tool: Value<'a>, request: &mut Request<'a>) -> Result<(), ApiError> {
    let [kind, parameters, cache] = tool.pick(["type", "input_schema", "cache_control"]);
    match &*kind.word() {
        "" | "custom" => request.tools.push(Tool {
            parameters,
            cache,
            ..function(tool)?
        }),
        hosted => request.hints.drop_field(&format!("tools.{hosted}")),
    }
    Ok(())
}

fn tool_choice(choice: Value<'_>, request: &mut Request<'_>) -> Result<(), ApiError> {
    let [kind, name, is_serial] = choice.pick(["type", "name", "disable_parallel_tool_use"]);
    request.allows_parallel_calls = is_serial.flag().map(|is_serial| !is_serial);
    request.tool_choice = Some(match &*kind.word() {
        "auto" => ToolChoice::Auto,
        "none" => ToolChoice::None,
        "any" => ToolChoice::Required,
        "tool" => ToolChoice::Tool(ToolName::plain(name.word())),
        _ => {
            return Err(ApiError::invalid_field(
                "tool_choice",
                "must have the type auto, none, any or tool",
            ));
        }
    });
    Ok(())
}
