//! Whether a request can go to a provider as it is, and what it must become if not.

use super::catalog::Quirk;
use super::{ProviderSpec, Target};
use crate::protocols::{Dialect, Format, TranslationTarget};
use crate::types::ApiError;
use crate::types::Glob;
use crate::types::{ApiKind, Operation};

/// Of those that a provider speaks, a translation takes the first.
const PREFERRED: [Dialect; 5] = [
    Dialect::Chat,
    Dialect::Messages,
    Dialect::Responses,
    Dialect::Gemini,
    Dialect::Converse,
];

pub enum ForwardMode {
    Passthrough,
    Translated(Dialect),
    /// The provider can't count a request's tokens, so the gateway does.
    Estimated,
}

impl ProviderSpec {
    pub fn forward_mode(
        &self,
        operation: &Operation,
        model: &str,
    ) -> Result<ForwardMode, ApiError> {
        let (format, has) = (Format::of(operation.kind), |it| self.dialects.contains(&it));
        let needs_responses =
            || has(Dialect::Responses) && is_among(&self.provider_type.responses_only, model);
        let dialect = match operation.kind {
            ApiKind::Chat if needs_responses() => Some(Dialect::Responses),
            _ if self.speaks(format) => return Ok(ForwardMode::Passthrough),
            _ if *operation == Operation::COUNT_TOKENS => return Ok(ForwardMode::Estimated),
            ApiKind::Messages if needs_responses() => Some(Dialect::Responses),
            ApiKind::Chat | ApiKind::Messages | ApiKind::Responses => {
                PREFERRED.into_iter().find(|it| has(*it))
            }
            ApiKind::Embeddings => Some(Dialect::Gemini).filter(|it| has(*it)),
            _ => None,
        };
        match dialect {
            // The name is a step in Bedrock's paths.
            Some(Dialect::Converse) if model.bytes().all(|b| b == b'.') => {
                Err(ApiError::invalid_field("model", "must have more than dots"))
            }
            Some(dialect) => Ok(ForwardMode::Translated(dialect)),
            None => Err(ApiError::bad_request(format!(
                "The provider `{}` has no API for this route. Use another model, or call this one \
                 through chat completions, messages or responses.",
                self.name,
            ))),
        }
    }
}

impl Target {
    pub fn translation_target(
        &self,
        dialect: Dialect,
        max_output_tokens: Option<u64>,
    ) -> TranslationTarget<'_> {
        let site = &self.provider().spec;
        let kind = site.identity();
        let has = |quirk| kind.quirk == Some(quirk);
        TranslationTarget {
            dialect,
            model: self.model(),
            max_output_tokens,
            cap_field: site.provider_type.output_cap.name(),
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
