//! Reads a client's chat request.

use crate::json::{Member, Text, Value};
use crate::protocols::messages::read_request::read_thinking;
use crate::protocols::neutral::{
    Arguments, Block, Content, Effort, Media, MediaKind, OutputFormat, Reasoning,
    ReasoningSignature, Request, Role, Source, Tool, ToolChoice, ToolName, cannot_carry,
};
use crate::types::ApiError;

const HINTS: [&str; 14] = [
    "temperature",
    "top_p",
    "top_k",
    "seed",
    "frequency_penalty",
    "presence_penalty",
    "user",
    "safety_identifier",
    "prompt_cache_key",
    "prompt_cache_retention",
    "verbosity",
    "metadata",
    "store",
    "cache_control",
];

const OF_A_MESSAGE: [&str; 9] = [
    "role",
    "content",
    "tool_calls",
    "tool_call_id",
    "thinking_blocks",
    "refusal",
    "extra_content",
    "cache_control",
    "name",
];

pub fn read<'a>(fields: &[(String, Value<'a>)]) -> Result<Request<'a>, ApiError> {
    let mut request = Request {
        omits_usage: true,
        ..Request::default()
    };
    let (mut has_messages, mut choice) = (false, None);
    for &(ref name, value) in fields {
        match name.as_str() {
            "model" => {}
            "messages" => {
                has_messages = value.is_array();
                let mut messages = Vec::new();
                value.pick_from_each(OF_A_MESSAGE, |members| messages.push(members));
                (messages.into_iter()).try_for_each(|it| message(it, &mut request))?;
            }
            "tools" => (value.elements().into_iter()).try_for_each(|it| tool(it, &mut request))?,
            "tool_choice" => choice = Some(value),
            "parallel_tool_calls" => request.allows_parallel_calls = value.as_bool(),
            "response_format" => {
                request.format = format("response_format", value, value.get("json_schema"))?
            }
            "max_tokens" | "max_completion_tokens" => request.read_max_tokens(value),
            "stop" => request.read_stop(value),
            "reasoning_effort" => {
                let effort = Effort::read("reasoning_effort", &Some(value).word())?;
                request
                    .reasoning
                    .get_or_insert(Reasoning::of(effort, "reasoning_effort"));
            }
            // People add Anthropic's own field, as Anthropic's compatible API lets them.
            "thinking" => request.reasoning = Some(read_thinking(value)),
            "stream" => request.streams = value.as_bool() == Some(true),
            "stream_options" => {
                request.omits_usage = value.get("include_usage").flag() != Some(true)
            }
            "n" if value.as_number() == Some(1.0) => {}
            "n" => return Err(cannot_carry("n", "more than one answer")),
            "modalities"
                if value
                    .elements()
                    .into_iter()
                    .all(|it| Some(it).word() == "text") => {}
            "modalities" | "audio" => {
                return Err(cannot_carry("modalities", "output other than text"));
            }
            "functions" | "function_call" => {
                return Err(cannot_carry("functions", "the old form of `tools`"));
            }
            other => request.hints.offer_if_among(&HINTS, other, value),
        }
    }
    if !has_messages {
        return Err(ApiError::invalid_field(
            "messages",
            "must be a list of messages",
        ));
    }
    choice
        .map(|choice| read_tool_choice(choice, &mut request))
        .transpose()?;
    Ok(request)
}

fn message<'a>(members: [Option<Value<'a>>; 9], request: &mut Request<'a>) -> Result<(), ApiError> {
    let [
        role,
        content,
        calls,
        call_id,
        thoughts,
        refusal,
        extra,
        cache,
        name,
    ] = members;
    let mut blocks = parts(content)?;
    let role = match &*role.word() {
        "system" | "developer" => Role::System,
        "user" => Role::User,
        "tool" => {
            let cache = blocks.iter_mut().filter_map(|it| it.cache.take()).last();
            let (id, is_error) = (call_id.word().into_owned(), false);
            let content = Content::Result {
                id,
                blocks,
                is_error,
            };
            blocks = vec![Block { content, cache }];
            Role::User
        }
        "assistant" => {
            blocks.splice(..0, thoughts.items().into_iter().map(thought));
            blocks.extend(refusal.map(|_| Content::Text(refusal.text()).into()));
            let mut picked = Vec::new();
            calls.inspect(|it| it.pick_from_each(CALL, |members| picked.push(members)));
            for members in picked {
                blocks.extend(call(members)?);
            }
            blocks.extend(signature(extra));
            Role::Assistant
        }
        _ => {
            return Err(ApiError::invalid_field(
                "messages",
                "must have the roles system, developer, user, assistant and tool only",
            ));
        }
    };
    request
        .hints
        .drop_if(name.is_some() && call_id.is_none(), "messages.name");
    if let Some(last) = blocks.last_mut() {
        last.cache = cache.or(last.cache);
    }
    request.add(role, blocks);
    Ok(())
}

fn parts(content: Option<Value<'_>>) -> Result<Vec<Block<'_>>, ApiError> {
    match content {
        None => Ok(Vec::new()),
        Some(parts) if parts.is_array() => parts.elements().into_iter().map(part).collect(),
        Some(text) => match text.as_text() {
            Some(text) => Ok(vec![Content::Text(text).into()]),
            None => Err(ApiError::invalid_field(
                "messages",
                "must have text or a list of parts as `content`",
            )),
        },
    }
}

fn part(part: Value<'_>) -> Result<Block<'_>, ApiError> {
    let [kind, text, refusal, image, file, audio, cache] = part.pick([
        "type",
        "text",
        "refusal",
        "image_url",
        "file",
        "input_audio",
        "cache_control",
    ]);
    let content = match &*kind.word() {
        "text" | "refusal" => Content::Text(text.or(refusal).text()),
        "image_url" => {
            let [url, detail] = image.members(["url", "detail"]);
            Content::Media(Media {
                detail: detail.text(),
                ..Media::new(
                    MediaKind::Image,
                    Source::of_url("messages", url.or(image).word())?,
                )
            })
        }
        "file" => {
            let [data, name] = file.members(["file_data", "filename"]);
            data.ok_or_else(|| cannot_carry("messages", "a stored file"))?;
            Content::Media(Media {
                name: name.text(),
                ..Media::new(
                    MediaKind::Document,
                    Source::of_file_data("messages", data.word())?,
                )
            })
        }
        "input_audio" => {
            let [data, format] = audio.members(["data", "format"]);
            let (media_type, base64) = (format!("audio/{}", format.word()), data.text());
            Content::Media(Media::new(
                MediaKind::Audio,
                Source::Inline { media_type, base64 },
            ))
        }
        other => {
            return Err(cannot_carry(
                "messages",
                format_args!("a part of the type `{other}`"),
            ));
        }
    };
    Ok(Block { content, cache })
}

fn thought(block: Value<'_>) -> Block<'_> {
    let [text, signature, data] = block.pick(["thinking", "signature", "data"]);
    let seal = match data {
        Some(_) => ReasoningSignature::Redacted(data.word().into_owned()),
        None => ReasoningSignature::of_signature(&signature.word()),
    };
    Content::Reasoning(text.text(), seal).into()
}

const CALL: [&str; 4] = ["id", "function", "extra_content", "cache_control"];

/// The call, after its signature if it has one.
fn call(
    [id, function, extra, cache]: [Option<Value<'_>>; 4],
) -> Result<impl Iterator<Item = Block<'_>>, ApiError> {
    function.ok_or_else(|| cannot_carry("messages", "a call that is not of a function"))?;
    let [name, arguments] = function.members(["name", "arguments"]);
    let content = Content::Call {
        id: id.word().into_owned(),
        tool: ToolName::plain(name.word()),
        arguments: (arguments.filter(|it| it.is_object()))
            .map_or(Arguments::Encoded(arguments.text()), Arguments::Object),
    };
    Ok(signature(extra)
        .into_iter()
        .chain([Block { content, cache }]))
}

pub fn signature<'a>(extra_content: Option<Value<'_>>) -> Option<Block<'a>> {
    Some(
        Content::Reasoning(
            Text::default(),
            ReasoningSignature::of_extra_content(extra_content)?,
        )
        .into(),
    )
}

fn tool<'a>(tool: Value<'a>, request: &mut Request<'a>) -> Result<(), ApiError> {
    let [kind, function, cache] = tool.pick(["type", "function", "cache_control"]);
    match (&*kind.word(), function) {
        (_, Some(function)) => request.tools.push(Tool {
            cache,
            ..self::function(function)?
        }),
        ("custom" | "function" | "", None) => {
            return Err(cannot_carry("tools", "a tool with no `function`"));
        }
        (hosted, None) => request.hints.drop_field(&format!("tools.{hosted}")),
    }
    Ok(())
}

/// The Responses API describes a function in the same words.
pub fn function(function: Value<'_>) -> Result<Tool<'_>, ApiError> {
    let [name, description, parameters, strict] =
        function.pick(["name", "description", "parameters", "strict"]);
    if name.word().is_empty() {
        return Err(ApiError::invalid_field(
            "tools",
            "must give each tool a `name`",
        ));
    }
    Ok(Tool {
        name: ToolName::plain(name.word()),
        description: description.text(),
        parameters,
        is_strict: strict.flag() == Some(true),
        cache: None,
    })
}

/// In chat's form, or in the flatter one of the Responses API. The tools must have been read.
pub fn read_tool_choice<'a>(choice: Value<'a>, request: &mut Request<'a>) -> Result<(), ApiError> {
    let name_in = |choice: Value<'a>| choice.get("function").unwrap_or(choice).get("name").word();
    let [kind, nested] = choice.pick(["type", "allowed_tools"]);
    let [mode, allowed] = nested.unwrap_or(choice).pick(["mode", "tools"]);
    if allowed.is_some() {
        let allowed: std::collections::HashSet<_> =
            allowed.items().into_iter().map(name_in).collect();
        request
            .tools
            .retain(|tool| allowed.contains(&*tool.name.name));
    }
    request.tool_choice = Some(match &*mode.or(kind).or(Some(choice)).word() {
        "auto" => ToolChoice::Auto,
        "none" => ToolChoice::None,
        "required" | "any" => ToolChoice::Required,
        "function" | "custom" => {
            let name = name_in(choice);
            let tool = request.tools.iter().find(|tool| tool.name.name == name);
            ToolChoice::Tool(tool.map_or(ToolName::plain(name), |tool| tool.name.clone()))
        }
        other => {
            return Err(cannot_carry(
                "tool_choice",
                format_args!("the type `{other}`"),
            ));
        }
    });
    Ok(())
}

/// `details` has the schema and its name.
pub fn format<'a>(
    field: &'static str,
    format: Value<'a>,
    details: Option<Value<'a>>,
) -> Result<Option<OutputFormat<'a>>, ApiError> {
    let [name, description, schema, strict] =
        details.members(["name", "description", "schema", "strict"]);
    Ok(match (&*format.get("type").word(), schema) {
        ("text", _) => None,
        ("json_object", _) | ("json_schema", None) => Some(OutputFormat::AnyObject),
        ("json_schema", Some(schema)) => Some(OutputFormat::Schema {
            name: name.text(),
            description: description.text(),
            schema,
            is_strict: strict.flag() == Some(true),
        }),
        (other, _) => return Err(cannot_carry(field, format_args!("the format `{other}`"))),
    })
}
