//! Reads a client's request for one of OpenAI's responses.

use crate::json::{Member, Text, Value};
use crate::protocols::chat::read_request::{format, function, read_tool_choice, signature};
use crate::protocols::neutral::{
    Arguments, Block, Content, Effort, Media, MediaKind, Reasoning, ReasoningSignature, Request,
    Role, Source, ToolName, cannot_carry,
};
use crate::types::ApiError;

const HINTS: [&str; 7] = [
    "temperature",
    "top_p",
    "user",
    "safety_identifier",
    "prompt_cache_key",
    "prompt_cache_retention",
    "cache_control",
];

pub fn read<'a>(fields: &[(String, Value<'a>)]) -> Result<Request<'a>, ApiError> {
    let field = |wanted| {
        fields
            .iter()
            .find(|(name, _)| name == wanted)
            .map(|it| it.1)
    };
    let mut request = Request::default();
    request.add(
        Role::System,
        [Content::Text(field("instructions").text()).into()],
    );
    for &(ref name, value) in fields {
        match name.as_str() {
            "model" | "instructions" | "input" | "tool_choice" => {}
            "tools" => tools(Some(value), None, &mut request)?,
            "parallel_tool_calls" => request.allows_parallel_calls = value.as_bool(),
            "text" => {
                let [wanted, verbosity] = value.pick(["format", "verbosity"]);
                request.format = wanted.map_or(Ok(None), |it| format("text", it, wanted))?;
                request
                    .hints
                    .offer("verbosity", "text.verbosity", verbosity);
            }
            "reasoning" => {
                let effort = value
                    .get("effort")
                    .map(|it| Effort::read("reasoning", &Some(it).word()));
                request.reasoning = effort.transpose()?.map(|it| Reasoning::of(it, "reasoning"));
            }
            "max_output_tokens" => request.read_max_tokens(value),
            "stream" => request.streams = value.as_bool() == Some(true),
            // Nothing is stored, and reasoning always comes encrypted.
            "store" | "background" if value.as_bool() == Some(false) => {}
            "include"
                if value
                    .elements()
                    .into_iter()
                    .all(|it| Some(it).word() == "reasoning.encrypted_content") => {}
            "previous_response_id" => {
                return Err(cannot_carry("previous_response_id", "a stored response"));
            }
            "conversation" => return Err(cannot_carry("conversation", "a stored conversation")),
            "prompt" => return Err(cannot_carry("prompt", "a stored prompt")),
            other => request.hints.offer_if_among(&HINTS, other, value),
        }
    }
    match field("input") {
        Some(items) if items.is_array() => {
            (items.elements().into_iter()).try_for_each(|it| item(it, &mut request))?
        }
        Some(text) if text.as_text().is_some() => request.add(Role::User, parts(Some(text))?),
        _ => {
            return Err(ApiError::invalid_field(
                "input",
                "must be text or a list of items",
            ));
        }
    }
    field("tool_choice")
        .map(|it| read_tool_choice(it, &mut request))
        .transpose()?;
    Ok(request)
}

fn item<'a>(item: Value<'a>, request: &mut Request<'a>) -> Result<(), ApiError> {
    let [kind, role, content, id, output] =
        item.pick(["type", "role", "content", "call_id", "output"]);
    let id = id.word().into_owned();
    match &*kind.word() {
        "" | "message" => {
            let role = match &*role.word() {
                "system" | "developer" => Role::System,
                "user" => Role::User,
                "assistant" => Role::Assistant,
                _ => {
                    return Err(ApiError::invalid_field(
                        "input",
                        "must have the roles system, developer, user and assistant only",
                    ));
                }
            };
            request.add(role, parts(content)?);
        }
        "function_call" | "custom_tool_call" => {
            let [name, namespace, arguments, input, extra] =
                item.pick(["name", "namespace", "arguments", "input", "extra_content"]);
            let tool = ToolName {
                namespace: namespace.map(|_| namespace.word().into_owned()),
                ..ToolName::plain(name.word())
            };
            let arguments = input.map_or(Arguments::Encoded(arguments.text()), |_| {
                Arguments::FreeText(input.text())
            });
            let call = Content::Call {
                id,
                tool,
                arguments,
            };
            request.add(
                Role::Assistant,
                signature(extra).into_iter().chain([call.into()]),
            );
        }
        "function_call_output" | "custom_tool_call_output" => {
            let (blocks, is_error) = (parts(output)?, false);
            request.add(
                Role::User,
                [Content::Result {
                    id,
                    blocks,
                    is_error,
                }
                .into()],
            );
        }
        "reasoning" => request.add(Role::Assistant, reasoning(item)),
        "additional_tools" => tools(item.get("tools"), None, request)?,
        // What a hosted tool did in an earlier turn. The model's own words on it remain.
        hosted @ ("web_search_call"
        | "file_search_call"
        | "code_interpreter_call"
        | "mcp_call"
        | "mcp_list_tools") => {
            request.hints.drop_field(&format!("input.{hosted}"));
        }
        other => {
            return Err(cannot_carry(
                "input",
                format_args!("an item of the type `{other}`"),
            ));
        }
    }
    Ok(())
}

/// What OpenAI itself has encrypted is of no use to another provider.
fn reasoning(item: Value<'_>) -> Option<Block<'_>> {
    let [summary, encrypted] = item.pick(["summary", "encrypted_content"]);
    let (text, seal) = match ReasoningSignature::of_token(&encrypted.word())? {
        // The very text that was signed comes along, in case the client has changed the summary.
        ReasoningSignature::Claude(both) => {
            let (signature, text) = both.split_once(':')?;
            (
                Text::of(text.to_owned()),
                ReasoningSignature::Claude(signature.to_owned()),
            )
        }
        seal => (
            Text::join(
                summary.items().into_iter().map(|it| it.get("text").text()),
                "",
            ),
            seal,
        ),
    };
    Some(Content::Reasoning(text, seal).into())
}

fn parts(content: Option<Value<'_>>) -> Result<Vec<Block<'_>>, ApiError> {
    match content.filter(|it| it.is_array()) {
        Some(parts) => parts.elements().into_iter().map(part).collect(),
        None if content.is_none_or(|it| it.as_text().is_some()) => {
            Ok(vec![Content::Text(content.text()).into()])
        }
        None => Err(ApiError::invalid_field(
            "input",
            "must have text or a list of parts as content",
        )),
    }
}

fn part(part: Value<'_>) -> Result<Block<'_>, ApiError> {
    let [
        kind,
        text,
        refusal,
        image_url,
        detail,
        data,
        file_url,
        name,
        cache,
    ] = part.pick([
        "type",
        "text",
        "refusal",
        "image_url",
        "detail",
        "file_data",
        "file_url",
        "filename",
        "cache_control",
    ]);
    let media = |kind, source| {
        let (name, detail) = (name.text(), detail.text());
        Content::Media(Media {
            kind,
            source,
            name,
            detail,
        })
    };
    let content = match &*kind.word() {
        "input_text" | "output_text" | "text" | "refusal" => Content::Text(text.or(refusal).text()),
        "input_image" if image_url.is_some() => {
            media(MediaKind::Image, Source::of_url("input", image_url.word())?)
        }
        "input_file" if data.is_some() => media(
            MediaKind::Document,
            Source::of_file_data("input", data.word())?,
        ),
        "input_file" if file_url.is_some() => media(
            MediaKind::Document,
            Source::of_url("input", file_url.word())?,
        ),
        "input_image" | "input_file" => return Err(cannot_carry("input", "a stored file")),
        other => {
            return Err(cannot_carry(
                "input",
                format_args!("a part of the type `{other}`"),
            ));
        }
    };
    Ok(Block { content, cache })
}

fn tools<'a>(
    list: Option<Value<'a>>,
    namespace: Option<&str>,
    request: &mut Request<'a>,
) -> Result<(), ApiError> {
    for tool in list.items() {
        let [kind, name, nested, format] = tool.pick(["type", "name", "tools", "format"]);
        match &*kind.word() {
            kind @ ("function" | "custom") => {
                let mut tool = function(tool)?;
                (tool.name.namespace, tool.name.is_custom) =
                    (namespace.map(str::to_owned), kind == "custom");
                if let Some(grammar) = format.member("definition") {
                    let texts = [
                        tool.description,
                        Text::of("`input` follows this grammar:"),
                        Some(grammar).text(),
                    ];
                    tool.description = Text::join(texts, "\n\n");
                }
                request.tools.push(tool);
            }
            "namespace" if namespace.is_none() => tools(nested, Some(&name.word()), request)?,
            hosted => request.hints.drop_field(&format!("tools.{hosted}")),
        }
    }
    Ok(())
}
