//! A price as it applies to one request: the most that it can cost, and in the end what it did.

use std::sync::Arc;

use super::Price;
use super::price::per_million;
use crate::limits::WorstCase;
use crate::protocols::Usage;
use crate::request_body::{MediaUnits, UsageEstimate};
use crate::types::Money;

/// What providers add to a prompt unseen.
const UNSEEN_TOKENS: u64 = 1000;
const TOKENS_PER_IMAGE: u64 = 5000;
/// For a document, a provider's own tools, or stored context.
const TOKENS_PER_UNKNOWN: u64 = 50_000;
const TOKENS_PER_IMAGE_MADE: u64 = 16_000;
const AUDIO_TOKENS_PER_SECOND: u64 = 50;
/// The highest cap that the gateway writes for a model whose own maximum it does not know.
const HIGHEST_CAP: u64 = 128_000;

impl MediaUnits {
    /// The most output tokens that its images or speech can come to.
    pub fn media_tokens(self) -> u64 {
        let speech = if self.characters > 0 { self.seconds } else { 0 };
        (self.images.saturating_mul(TOKENS_PER_IMAGE_MADE))
            .saturating_add(speech * AUDIO_TOKENS_PER_SECOND)
    }
}

pub struct EffectivePrice {
    pub price: Arc<Price>,
    /// For the faster or slower service that the request asks for.
    pub factor: f64,
}

impl EffectivePrice {
    pub fn new<'a>(
        price: Arc<Price>,
        asks_for: impl Iterator<Item = std::borrow::Cow<'a, str>>,
    ) -> Self {
        let factor = match price.surcharges.is_empty() {
            true => 1.0,
            false => asks_for
                .filter_map(|word| price.surcharges.get(&*word))
                .product(),
        };
        Self { price, factor }
    }

    /// Whether it knows a price for the unit that this request is billed in.
    pub fn covers(&self, units: MediaUnits) -> bool {
        let Price { rates, .. } = &*self.price;
        let has_token_rates = self.has_token_rates();
        let has_unit_rates = self
            .price
            .per_image
            .or(self.price.per_second)
            .or(self.price.per_character)
            .is_some();
        let is_free = !has_token_rates && !has_unit_rates && rates.cache_write.is_none();
        has_token_rates || is_free || self.unit_cost(units).is_some()
    }

    /// By the tokens, unless only its own units have a price or were counted.
    pub fn cost(&self, usage: &Usage, units: MediaUnits, are_tokens_reported: bool) -> Money {
        let by_units = self
            .unit_cost(units)
            .filter(|_| !are_tokens_reported || !self.has_token_rates());
        let by_tokens = || {
            // All that an image or speech route puts out is media, whether or not it says so.
            let is_all_media = usage.media_output == 0 && units.media_tokens() > 0;
            let media_output = if is_all_media {
                usage.output
            } else {
                usage.media_output
            };
            self.price.rates_for(usage.input).cost(&Usage {
                media_output,
                ..*usage
            })
        };
        by_units.unwrap_or_else(by_tokens).times(self.factor)
    }

    /// Whether the request alone says what it costs.
    pub fn is_exact_for(&self, units: MediaUnits) -> bool {
        self.unit_cost(MediaUnits {
            seconds: 0,
            ..units
        })
        .is_some()
    }

    /// `sizes` are the model's context window and longest output, where known.
    pub fn worst_case(
        &self,
        demand: &UsageEstimate,
        sizes: (Option<u64>, Option<u64>),
    ) -> WorstCase {
        let (context_window, max_output) = sizes;
        let unbounded = demand.text_bytes
            + UNSEEN_TOKENS
            + demand.images * TOKENS_PER_IMAGE
            + demand.unknowns * TOKENS_PER_UNKNOWN;
        let bound = context_window.filter(|_| demand.choices > 0 || demand.units.seconds > 0);
        let input =
            unbounded.min(bound.map_or(u64::MAX, |window| window.saturating_mul(demand.prompts)));

        // A long request may still turn out to be under the threshold, so both sets of rates count.
        let sets = [&self.price.rates, self.price.rates_for(input)];
        let dearest = |rates: &dyn Fn(&super::Rates) -> [Option<Money>; 5]| {
            sets.into_iter()
                .flat_map(rates)
                .flatten()
                .max()
                .unwrap_or_default()
        };
        let has_media = demand.images + demand.unknowns > 0;
        let input_rate = dearest(&|r| {
            let long_write = r.long_cache_write.filter(|_| demand.may_cache_long);
            [
                Some(r.input),
                r.cache_read,
                r.cache_write,
                long_write,
                r.media_input.filter(|_| has_media),
            ]
        });
        let output_rate = dearest(&|r| [Some(r.output), r.media_output, None, None, None]);

        let transcript = if demand.units.characters == 0 {
            demand.units.seconds * AUDIO_TOKENS_PER_SECOND
        } else {
            0
        };
        let media_output = demand
            .units
            .media_tokens()
            .saturating_add(transcript.min(max_output.unwrap_or(u64::MAX)));
        let by_tokens = per_million([(input, input_rate), (media_output, output_rate)]);
        let per_million_output = u128::from(output_rate.nanos()) * u128::from(demand.choices);
        WorstCase {
            fixed: by_tokens
                .max(self.unit_cost(demand.units).unwrap_or_default())
                .times(self.factor),
            least_fixed: per_million([(UNSEEN_TOKENS + 200, input_rate)]).times(self.factor),
            per_million_output: Money::from_nanos(per_million_output).times(self.factor),
            cap: demand
                .cap
                .or(max_output.filter(|_| !demand.has_endless_cap)),
            highest_cap: max_output.unwrap_or(HIGHEST_CAP),
        }
    }

    fn has_token_rates(&self) -> bool {
        let rates = &self.price.rates;
        [
            rates.input,
            rates.output,
            rates.media_output.unwrap_or_default(),
        ] != [Money::ZERO; 3]
    }

    fn unit_cost(&self, units: MediaUnits) -> Option<Money> {
        let priced = [
            (units.images, self.price.per_image),
            (units.characters, self.price.per_character),
            (units.seconds, self.price.per_second),
        ];
        let (count, rate) = (priced.into_iter())
            .find_map(|(count, rate)| Some((count, rate.filter(|_| count > 0)?)))?;
        Some(Money::from_nanos(
            u128::from(count) * u128::from(rate.nanos()),
        ))
    }
}
