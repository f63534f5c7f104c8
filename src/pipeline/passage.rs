//! The form in which a request goes to one target.

use super::Inquiry;
use crate::json;
use crate::protocols::Translation;
use crate::providers::{ForwardMode, Target};
use crate::request_body::Edits;
use crate::sync::MemoryLease;
use crate::types::ApiError;

/// A translation is about as long as its request. This is for what it adds.
const ADDED_BYTES: usize = 512;
/// While a request is translated, each takes some hundred bytes that no allowance counts.
const MAX_VALUES: usize = 500_000;
/// Between the least and the most that providers count for one.
const TOKENS_PER_IMAGE: u64 = 1500;

pub struct Passage {
    pub edits: Edits,
    form: Form,
}

enum Form {
    AsItIs,
    Translated {
        translation: Box<Translation>,
        _lease: MemoryLease,
    },
    Estimated,
}

impl Passage {
    pub fn translation(&self) -> Option<&Translation> {
        match &self.form {
            Form::Translated { translation, .. } => Some(translation),
            Form::AsItIs | Form::Estimated => None,
        }
    }

    /// The gateway answers it itself.
    pub fn is_estimated(&self) -> bool {
        matches!(self.form, Form::Estimated)
    }
}

impl Inquiry {
    /// `cap` is a budget's limit on the output.
    pub(super) fn passage(&self, target: &Target, cap: Option<u64>) -> Result<Passage, ApiError> {
        let (payload, site) = (&self.sent.payload, &target.provider().spec);
        let mut edits = target.edits_for(payload);
        if let Some(cap) = cap {
            edits.lower_output_cap(payload, site.provider_type.output_cap.name(), cap);
        }
        let form = match site.forward_mode(payload.operation(), target.model())? {
            ForwardMode::Passthrough => {
                edits.drop_foreign_reasoning(payload);
                Form::AsItIs
            }
            ForwardMode::Estimated => Form::Estimated,
            ForwardMode::Translated(dialect) => {
                let body = payload.bytes();
                if body.len() > MAX_VALUES && json::count_values(body) > MAX_VALUES {
                    return Err(ApiError::bad_request(
                        "The body has over 500,000 JSON values, which is too many to translate. Send fewer.",
                    ));
                }
                edits.is_translated = true;
                let to = target
                    .translation_target(dialect, self.view.config.prices.max_output_tokens(target));
                let (size, mut lease) = (body.len() + ADDED_BYTES, self.gateway.memory.lease());
                let translation =
                    Translation::of(self.format(), &payload.members(&edits)?, size, &to)?;
                if !lease.resize(translation.body.len()) {
                    return Err(ApiError::Overloaded);
                }
                Form::Translated {
                    translation: Box::new(translation),
                    _lease: lease,
                }
            }
        };
        Ok(Passage { edits, form })
    }

    pub(super) fn estimate_input(&self) -> u64 {
        let demand = self.sent.payload.demand(true);
        demand.likely_input() + demand.images * TOKENS_PER_IMAGE
    }
}
