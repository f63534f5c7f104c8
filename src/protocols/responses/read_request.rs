//! Reads a client's Responses request into the neutral form.

use crate::json::{OptionalValue, Text, Value};
use crate::protocols::chat::read_request::{
    read_function, read_output_format, read_signature, read_tool_choice,
};
use crate::protocols::neutral::{
    Arguments, Content, Effort, InputBlock, Media, MediaKind, MediaSource, MessageRole,
    NeutralRequest, Reasoning, ReasoningSignature, ToolName, untranslatable,
};
use crate::types::ApiError;

const OPTIONAL_PARAMS: [&str; 7] = [
    "temperature",
    "top_p",
    "user",
    "safety_identifier",
    "prompt_cache_key",
    "prompt_cache_retention",
    "cache_control",
];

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
        [Content::Text(field("instructions").text_or_empty()).into()],
    );
    for &(ref name, value) in fields {
        match name.as_str() {
            "model" | "instructions" | "input" | "tool_choice" => {}
            "tools" => read_tools(Some(value), None, &mut request)?,
            "parallel_tool_calls" => request.allows_parallel_calls = value.as_bool(),
            "text" => {
                let [wanted, verbosity] = value.pick(["format", "verbosity"]);
                request.format =
                    wanted.map_or(Ok(None), |it| read_output_format("text", it, wanted))?;
                request.params.add("verbosity", "text.verbosity", verbosity);
            }
            "reasoning" => {
                let effort = value
                    .get("effort")
                    .map(|it| Effort::parse("reasoning", &Some(it).str_or_empty()));
                request.reasoning = effort
                    .transpose()?
                    .map(|it| Reasoning::new(it, "reasoning"));
            }
            "max_output_tokens" => request.read_max_tokens(value),
            "stream" => request.streams = value.as_bool() == Some(true),
            // A translation stores nothing and always returns encrypted reasoning, so these already
            // hold.
            "store" | "background" if value.as_bool() == Some(false) => {}
            "include"
                if value
                    .elements()
                    .into_iter()
                    .all(|it| Some(it).str_or_empty() == "reasoning.encrypted_content") => {}
            "previous_response_id" => {
                return Err(untranslatable("previous_response_id", "a stored response"));
            }
            "conversation" => return Err(untranslatable("conversation", "a stored conversation")),
            "prompt" => return Err(untranslatable("prompt", "a stored prompt")),
            other => request.params.add_if_known(&OPTIONAL_PARAMS, other, value),
        }
    }
    match field("input") {
        Some(items) if items.is_array() => {
            (items.elements().into_iter()).try_for_each(|it| read_item(it, &mut request))?
        }
        Some(text) if text.as_text().is_some() => {
            request.add(MessageRole::User, read_content(Some(text))?)
        }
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

fn read_item<'a>(item: Value<'a>, request: &mut NeutralRequest<'a>) -> Result<(), ApiError> {
    let [kind, role, content, id, output] =
        item.pick(["type", "role", "content", "call_id", "output"]);
    let id = id.str_or_empty().into_owned();
    match &*kind.str_or_empty() {
        "" | "message" => {
            let role = match &*role.str_or_empty() {
                "system" | "developer" => MessageRole::System,
                "user" => MessageRole::User,
                "assistant" => MessageRole::Assistant,
                _ => {
                    return Err(ApiError::invalid_field(
                        "input",
                        "must have the roles system, developer, user and assistant only",
                    ));
                }
            };
            request.add(role, read_content(content)?);
        }
        "function_call" | "custom_tool_call" => {
            let [name, namespace, arguments, input, extra] =
                item.pick(["name", "namespace", "arguments", "input", "extra_content"]);
            let tool = ToolName {
                namespace: namespace.map(|_| namespace.str_or_empty().into_owned()),
                ..ToolName::plain(name.str_or_empty())
            };
            let arguments = input.map_or(Arguments::Encoded(arguments.text_or_empty()), |_| {
                Arguments::FreeText(input.text_or_empty())
            });
            let call = Content::ToolCall {
                id,
                tool,
                arguments,
            };
            request.add(
                MessageRole::Assistant,
                read_signature(extra).into_iter().chain([call.into()]),
            );
        }
        "function_call_output" | "custom_tool_call_output" => {
            let (blocks, is_error) = (read_content(output)?, false);
            request.add(
                MessageRole::User,
                [Content::ToolResult {
                    id,
                    blocks,
                    is_error,
                }
                .into()],
            );
        }
        "reasoning" => request.add(MessageRole::Assistant, read_reasoning(item)),
        "additional_tools" => read_tools(item.get("tools"), None, request)?,
        // A hosted tool's call from an earlier turn. The model's text about it is kept.
        hosted @ ("web_search_call"
        | "file_search_call"
        | "code_interpreter_call"
        | "mcp_call"
        | "mcp_list_tools") => {
            request.params.mark_dropped(&format!("input.{hosted}"));
        }
        other => {
            return Err(untranslatable(
                "input",
                format_args!("an item of the type `{other}`"),
            ));
        }
    }
    Ok(())
}

/// Reads a reasoning item that the gateway issued. One that OpenAI encrypted is skipped, because no
/// other provider can read it.
fn read_reasoning(item: Value<'_>) -> Option<InputBlock<'_>> {
    let [summary, encrypted] = item.pick(["summary", "encrypted_content"]);
    let (text, signature) = match ReasoningSignature::from_token(&encrypted.str_or_empty())? {
        // The token holds the exact text that was signed, in case the client changed the summary.
        ReasoningSignature::Claude(signature_and_text) => {
            let (signature, text) = signature_and_text.split_once(':')?;
            (
                Text::from_plain(text.to_owned()),
                ReasoningSignature::Claude(signature.to_owned()),
            )
        }
        signature => (
            Text::join(
                summary
                    .elements()
                    .into_iter()
                    .map(|it| it.get("text").text_or_empty()),
                "",
            ),
            signature,
        ),
    };
    Some(Content::Reasoning(text, signature).into())
}

fn read_content(content: Option<Value<'_>>) -> Result<Vec<InputBlock<'_>>, ApiError> {
    match content.filter(|it| it.is_array()) {
        Some(parts) => parts.elements().into_iter().map(read_part).collect(),
        None if content.is_none_or(|it| it.as_text().is_some()) => {
            Ok(vec![Content::Text(content.text_or_empty()).into()])
        }
        None => Err(ApiError::invalid_field(
            "input",
            "must have text or a list of parts as content",
        )),
    }
}

fn read_part(part: Value<'_>) -> Result<InputBlock<'_>, ApiError> {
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
        let (name, detail) = (name.text_or_empty(), detail.text_or_empty());
        Content::Media(Media {
            kind,
            source,
            name,
            detail,
        })
    };
    let content = match &*kind.str_or_empty() {
        "input_text" | "output_text" | "text" | "refusal" => {
            Content::Text(text.or(refusal).text_or_empty())
        }
        "input_image" if image_url.is_some() => media(
            MediaKind::Image,
            MediaSource::from_url("input", image_url.str_or_empty())?,
        ),
        "input_file" if data.is_some() => media(
            MediaKind::Document,
            MediaSource::from_file_data("input", data.str_or_empty())?,
        ),
        "input_file" if file_url.is_some() => media(
            MediaKind::Document,
            MediaSource::from_url("input", file_url.str_or_empty())?,
        ),
        "input_image" | "input_file" => return Err(untranslatable("input", "a stored file")),
        other => {
            return Err(untranslatable(
                "input",
                format_args!("a part of the type `{other}`"),
            ));
        }
    };
    Ok(InputBlock { content, cache })
}

fn read_tools<'a>(
    list: Option<Value<'a>>,
    namespace: Option<&str>,
    request: &mut NeutralRequest<'a>,
) -> Result<(), ApiError> {
    for tool in list.elements() {
        let [kind, name, nested, format] = tool.pick(["type", "name", "tools", "format"]);
        match &*kind.str_or_empty() {
            kind @ ("function" | "custom") => {
                let mut tool = read_function(tool)?;
                (tool.name.namespace, tool.name.is_custom) =
                    (namespace.map(str::to_owned), kind == "custom");
                if let Some(grammar) = format.get("definition") {
                    let texts = [
                        tool.description,
                        Text::from_plain("`input` follows this grammar:"),
                        Some(grammar).text_or_empty(),
                    ];
                    tool.description = Text::join(texts, "\n\n");
                }
                request.tools.push(tool);
            }
            "namespace" if namespace.is_none() => {
                read_tools(nested, Some(&name.str_or_empty()), request)?
            }
            hosted => request.params.mark_dropped(&format!("tools.{hosted}")),
        }
    }
    Ok(())
}
