//! Writes a request for Converse.

use crate::json::{Json, Member, Text, Value, object};
use crate::protocols::neutral::{
    Block, Content, Effort, IdRule, Media, MediaKind, OutputFormat, ReasoningSignature, Request,
    Role, Source, Tool, ToolChoice, cannot_carry, schema,
};
use crate::protocols::{TranslationTarget, claude};
use crate::types::ApiError;

/// Converse is one API, but each vendor's models take their own settings through it.
#[derive(Clone, Copy, PartialEq)]
enum Family {
    /// Also a model whose id does not tell, such as a profile's ARN.
    Claude,
    Nova,
    OpenAi,
    Other,
}

impl Family {
    fn of(model: &str) -> Self {
        match model {
            _ if model.contains("claude") || !model.contains('.') => Self::Claude,
            _ if model.contains("amazon.nova") => Self::Nova,
            _ if model.contains("openai.") => Self::OpenAi,
            _ => Self::Other,
        }
    }
}

struct Blocks {
    caches: bool,
    /// Calls and results need tools on offer. Without any, they are told as text.
    has_tools: bool,
    documents: usize,
}

pub fn write(
    mut request: Request<'_>,
    to: &TranslationTarget<'_>,
    out: &mut String,
) -> Result<Vec<String>, ApiError> {
    let family = Family::of(to.model);
    let mut blocks = Blocks {
        caches: matches!(family, Family::Claude | Family::Nova),
        has_tools: !request.tools.is_empty()
            && !matches!(request.tool_choice, Some(ToolChoice::None)),
        documents: 0,
    };
    request.fit_ids(IdRule::Plain);
    request
        .hints
        .drop_if(request.uses_caching() && !blocks.caches, "cache_control");
    claude::ask_for_any_object(&mut request);
    let system = request.split_off_system(claude::can_read);
    if blocks.caches
        && let Some(last) = request
            .messages
            .last_mut()
            .and_then(|it| it.blocks.last_mut())
    {
        last.cache = request.hints.take("cache_control").or(last.cache);
    }
    request.hints.drop_if(
        request.allows_parallel_calls == Some(false),
        "parallel_tool_calls",
    );
    let mut messages = Vec::new();
    for message in &request.messages {
        let role = if message.role == Role::User {
            "user"
        } else {
            "assistant"
        };
        messages.push(object! {"role": role, "content": blocks.write(&message.blocks)?});
    }
    let (inference, additional) = settings(&request, family, to);
    let body = object! {
        "system": blocks.write(&system)?.unless_empty(),
        "messages": messages,
        "inferenceConfig": inference.with("stopSequences", Json::from_iter(&request.stop).unless_empty()).unless_empty(),
        "toolConfig": blocks.has_tools.then(|| tool_config(&request, family)),
        "outputConfig": request.format.as_ref().and_then(output_config),
        "additionalModelRequestFields": additional.unless_empty(),
    };
    body.write(out);
    Ok(request.hints.into_dropped())
}

/// Those that Converse has, and those that it hands to the model.
fn settings<'a>(
    request: &Request<'a>,
    family: Family,
    to: &TranslationTarget<'_>,
) -> (Json<'a>, Json<'a>) {
    if family == Family::Claude {
        let max_tokens = request.max_tokens.or(to.max_output_tokens);
        let cap = max_tokens.unwrap_or(claude::DEFAULT_MAX_TOKENS);
        let it = claude::Settings::of(request, to.model, cap);
        let max_tokens = max_tokens.or((!it.thinking.is_absent()).then_some(cap));
        let output_config = object! {"effort": it.effort}.unless_empty();
        return (
            object! {"maxTokens": max_tokens, "temperature": it.temperature, "topP": it.top_p},
            object! {"thinking": it.thinking, "output_config": output_config, "top_k": it.top_k},
        );
    }
    let hints = &request.hints;
    let inference = object! {"maxTokens": request.max_tokens, "temperature": hints.take_temperature_up_to_one(), "topP": hints.take("top_p")};
    let Some(reasoning) = request.reasoning.filter(|it| it.effort != Effort::None) else {
        return (inference, Json::Absent);
    };
    let effort = reasoning.effort.clamp(Effort::Low, Effort::High).name();
    let additional = match family {
        Family::Nova if !reasoning.is_optional => {
            object! {"reasoningConfig": object! {"type": "enabled", "maxReasoningEffort": effort}}
        }
        Family::OpenAi => object! {"reasoning_effort": effort},
        _ => Json::Absent,
    };
    hints.drop_if(additional.is_absent(), reasoning.field);
    (inference, additional)
}

impl Blocks {
    fn write<'a>(&mut self, blocks: &'a [Block<'_>]) -> Result<Json<'a>, ApiError> {
        let mut written = Vec::new();
        for block in blocks {
            self.block(block, &mut written)?;
            written.extend(block.cache.filter(|_| self.caches).map(cache_point));
        }
        Ok(written.into())
    }

    fn block<'a>(
        &mut self,
        block: &'a Block<'_>,
        written: &mut Vec<Json<'a>>,
    ) -> Result<(), ApiError> {
        let one = match &block.content {
            Content::Text(text) if text.is_blank() => Json::Absent,
            Content::Text(text) => object! {"text": text},
            Content::Media(media) => self.media(media)?,
            Content::Reasoning(_, ReasoningSignature::Redacted(data)) => {
                object! {"reasoningContent": object! {"redactedContent": data}}
            }
            Content::Reasoning(text, seal) => {
                let reasoning = object! {"text": text, "signature": seal.to_signature()};
                object! {"reasoningContent": object! {"reasoningText": reasoning}}
            }
            Content::Call {
                id,
                tool,
                arguments,
            } if self.has_tools => {
                object! {"toolUse": object! {"toolUseId": id, "name": tool.on_the_wire(), "input": arguments.object()}}
            }
            Content::Call {
                id,
                tool,
                arguments,
            } => {
                let heading = Text::of(format!("Call {id} of the tool {}:", tool.name));
                object! {"text": Text::join([heading, arguments.encoded()], " ")}
            }
            Content::Result {
                id,
                blocks,
                is_error,
            } => {
                let mut content = Vec::new();
                blocks
                    .iter()
                    .try_for_each(|block| self.block(block, &mut content))?;
                if !self.has_tools {
                    written.push(object! {"text": format!("Result of call {id}:")});
                    written.append(&mut content);
                    return Ok(());
                }
                object! {"toolResult": object! {"toolUseId": id, "content": content, "status": is_error.then_some("error")}}
            }
        };
        written.push(one);
        Ok(())
    }

    fn media<'a>(&mut self, media: &'a Media<'_>) -> Result<Json<'a>, ApiError> {
        let source = match &media.source {
            Source::Inline { base64, .. } => object! {"bytes": base64},
            Source::Url(url) if url.starts_with("s3://") => {
                object! {"s3Location": object! {"uri": media.url()}}
            }
            Source::Url(_) => {
                return Err(cannot_carry("messages", "media at a URL that is not S3's"));
            }
        };
        let format = match (media.kind, media.media_type()) {
            (
                MediaKind::Image,
                image @ ("image/png" | "image/jpeg" | "image/gif" | "image/webp"),
            ) => {
                return Ok(object! {"image": object! {"format": &image[6..], "source": source}});
            }
            (_, "application/pdf") => "pdf",
            (_, "text/plain") => "txt",
            (_, "text/csv") => "csv",
            (_, other) => {
                return Err(cannot_carry(
                    "messages",
                    format_args!("media of the type `{other}`"),
                ));
            }
        };
        // Names must differ, and may hold few signs.
        self.documents += 1;
        let name = format!("Document {}", self.documents);
        Ok(object! {"document": object! {"format": format, "name": name, "source": source}})
    }
}

fn cache_point(cache: Value<'_>) -> Json<'_> {
    let ttl = cache.get("ttl").filter(|ttl| Some(*ttl).word() == "1h");
    object! {"cachePoint": object! {"type": "default", "ttl": ttl}}
}

fn tool_config<'a>(request: &'a Request<'_>, family: Family) -> Json<'a> {
    let is_claude = family == Family::Claude;
    request.hints.drop_if(
        !is_claude && request.tools.iter().any(|it| it.is_strict),
        "tools.strict",
    );
    let entries = |tool: &'a Tool<'_>| {
        let strict_schema = tool
            .parameters
            .filter(|_| tool.is_strict && is_claude)
            .map(schema::closed);
        let specification = object! {
            "name": tool.name.on_the_wire(),
            "description": Json::from(&tool.description).unless_empty(),
            "strict": strict_schema.as_ref().map(|_| true),
            "inputSchema": object! {"json": strict_schema.unwrap_or_else(|| tool.schema())},
        };
        [
            object! {"toolSpec": specification},
            tool.cache.filter(|_| is_claude).map(cache_point).into(),
        ]
    };
    let choice = match &request.tool_choice {
        Some(ToolChoice::Required) => object! {"any": object! {}},
        Some(ToolChoice::Tool(tool)) => object! {"tool": object! {"name": tool.on_the_wire()}},
        // Some models refuse any choice, and `auto` is the default.
        _ => Json::Absent,
    };
    object! {"tools": Json::from_iter(request.tools.iter().flat_map(entries)), "toolChoice": choice}
}

fn output_config<'a>(format: &'a OutputFormat<'_>) -> Option<Json<'a>> {
    let OutputFormat::Schema {
        name,
        description,
        schema,
        ..
    } = format
    else {
        return None;
    };
    let definition = object! {
        "schema": schema::closed(*schema).render(),
        "name": Json::from(name).unless_empty(),
        "description": Json::from(description).unless_empty(),
    };
    Some(
        object! {"textFormat": object! {"type": "json_schema", "structure": object! {"jsonSchema": definition}}},
    )
}
