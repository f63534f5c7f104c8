//! Whether a request can go to a provider as it is, and what it must become if not.

use super::catalog::Quirk;
use super::{Site, Target};
use crate::dialects::{Destination, Dialect, Format};
use crate::endpoint::{Endpoint, Operation};
use crate::error::ApiError;
use crate::glob::Glob;

/// Of those that a provider speaks, a translation takes the first.
const PREFERRED: [Dialect; 5] = [
    Dialect::Chat,
    Dialect::Messages,
    Dialect::Responses,
    Dialect::Gemini,
    Dialect::Converse,
];

pub enum Way {
    AsItIs,
    Translated(Dialect),
    /// The provider can't count a request's tokens, so the gateway does.
    Estimated,
}

impl Site {
    pub fn way(&self, operation: &Operation, model: &str) -> Result<Way, ApiError> {
        let (format, has) = (Format::of(operation.endpoint), |it| {
            self.dialects.contains(&it)
        });
        let needs_responses =
            || has(Dialect::Responses) && is_among(&self.kind.responses_only, model);
        let dialect = match operation.endpoint {
            Endpoint::Chat if needs_responses() => Some(Dialect::Responses),
            _ if self.speaks(format) => return Ok(Way::AsItIs),
            _ if *operation == Operation::COUNT_TOKENS => return Ok(Way::Estimated),
            Endpoint::Messages if needs_responses() => Some(Dialect::Responses),
            Endpoint::Chat | Endpoint::Messages | Endpoint::Responses => {
                PREFERRED.into_iter().find(|it| has(*it))
            }
            Endpoint::Embeddings => Some(Dialect::Gemini).filter(|it| has(*it)),
            _ => None,
        };
        match dialect {
            // The name is a step in Bedrock's paths.
            Some(Dialect::Converse) if model.bytes().all(|b| b == b'.') => {
                Err(ApiError::bad_field("model", "must have more than dots"))
            }
            Some(dialect) => Ok(Way::Translated(dialect)),
            None => Err(ApiError::bad_request(format!(
                "The provider `{}` has no API for this route. Use another model, or call this one \
                 through chat completions, messages or responses.",
                self.name,
            ))),
        }
    }
}

impl Target {
    pub fn destination(&self, dialect: Dialect, max_output_tokens: Option<u64>) -> Destination<'_> {
        let site = &self.provider().site;
        let kind = site.identity();
        let has = |quirk| kind.quirk == Some(quirk);
        Destination {
            dialect,
            model: self.model(),
            max_output_tokens,
            cap_field: site.kind.output_cap.name(),
            takes_stream_options: site.stream_options,
            takes_only_basics: has(Quirk::OnlyBasics),
            takes_cache_control: has(Quirk::CacheControl),
            is_openai: has(Quirk::Openai),
            may_not_reason: is_among(&kind.may_not_reason, self.model()),
            is_vertex: site.is_vertex(),
        }
    }
}

fn is_among(globs: &[Glob], model: &str) -> bool {
    globs.iter().any(|glob| glob.matches(model))
}
