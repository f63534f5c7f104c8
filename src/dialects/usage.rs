//! Token counts, in one meaning whatever the dialect.

use crate::json::Value;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// Includes the tokens read from and written to a cache.
    pub input: u64,
    pub cache_read: u64,
    pub cache_write: u64,
    /// Includes reasoning.
    pub output: u64,
}

impl Usage {
    /// The usual rule of thumb, for when a provider reports nothing.
    pub const BYTES_PER_TOKEN: usize = 4;

    pub fn estimate_tokens(text_bytes: usize) -> u64 {
        text_bytes.div_ceil(Self::BYTES_PER_TOKEN) as u64
    }
}

/// A provider's count, held to a range in which no sum can wrap or go below zero.
pub fn count(value: Value<'_>) -> Option<u64> {
    value.as_number().map(|number| u64::from(number as u32))
}
