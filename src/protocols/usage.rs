//! Token counts, in one meaning whatever the dialect.

use crate::json::Value;
use crate::types::Money;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// Includes the tokens read from and written to a cache.
    pub input: u64,
    pub cache_read: u64,
    pub cache_write: u64,
    /// The part of `cache_write` that lasts an hour.
    pub long_cache_write: u64,
    /// The part of `input` that is audio or images.
    pub media_input: u64,
    /// Includes reasoning.
    pub output: u64,
    pub reasoning: u64,
    pub media_output: u64,
    /// The length of the audio that was transcribed.
    pub seconds: Option<u64>,
    /// What the provider says that it charges.
    pub cost: Option<Money>,
}

impl Usage {
    /// The usual rule of thumb, for when a provider reports nothing.
    pub const BYTES_PER_TOKEN: usize = 4;

    /// The input that is neither read from a cache nor written to one.
    pub fn uncached(&self) -> u64 {
        (self.input).saturating_sub(self.cache_read + self.cache_write)
    }

    pub fn estimate_tokens(text_bytes: usize) -> u64 {
        text_bytes.div_ceil(Self::BYTES_PER_TOKEN) as u64
    }
}

/// A provider's count, held to a range in which no sum can wrap or go below zero.
pub fn count(value: Value<'_>) -> Option<u64> {
    value.as_number().map(|number| u64::from(number as u32))
}

/// The cost in a usage object, as OpenRouter, Perplexity and xAI give it.
#[derive(Default)]
pub struct ReportedCost {
    own: Option<Money>,
    /// What a provider behind OpenRouter bills the account's own key for.
    upstream: Option<Money>,
    has_own_key: bool,
}

impl ReportedCost {
    pub fn read_member(&mut self, name: &str, value: Value<'_>) {
        let dollars = |value: Value<'_>, per_dollar: f64| {
            Money::try_from(value.as_number()? / per_dollar).ok()
        };
        match name {
            "cost" => self.own = dollars(value.get("total_cost").unwrap_or(value), 1.0),
            "cost_in_usd_ticks" => self.own = dollars(value, 1e10),
            "cost_details" => {
                self.upstream =
                    (value.get("upstream_inference_cost")).and_then(|cost| dollars(cost, 1.0))
            }
            "is_byok" => self.has_own_key = value.as_bool() == Some(true),
            _ => {}
        }
    }

    pub fn total(&self) -> Option<Money> {
        match self.has_own_key {
            true => Some(self.own? + self.upstream?),
            false => self.own,
        }
    }
}
