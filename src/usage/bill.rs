//! What a request is charged, from what its provider reported and, failing that, what was seen.

use std::time::Duration;

use super::{CostEstimate, EffectivePrice};
use crate::limits::BudgetFit;
use crate::protocols::Usage;
use crate::request_body::MediaUnits;
use crate::types::Money;

const UNSEEN_TOKENS_PER_SECOND: f64 = 50.0;
/// A recording is usually about 128 kbit/s, and its longest possible length assumes 8.
const LONGEST_TO_LIKELY_LENGTH: u64 = 16;

/// What is known before the request is sent.
pub struct BillingBasis {
    /// `None` where the price is not known.
    quote: Option<EffectivePrice>,
    likely_input: u64,
    /// Over all its answers. 0 where no text is generated.
    most_output: u64,
    units: MediaUnits,
    /// What hard budgets have set aside for it.
    reserved: Option<Money>,
}

/// What came of it.
#[derive(Default)]
pub struct ObservedUsage {
    pub reported: Option<Usage>,
    /// The tokens that have passed, and that `reported` does not count.
    pub unreported_output: u64,
    /// How long the provider worked before any output was seen.
    pub time_to_output: Duration,
    /// Whether the answer came to its end.
    pub is_complete: bool,
}

pub struct Bill {
    pub usage: Usage,
    /// `None` where the price is not known.
    pub cost: Option<Money>,
    pub is_estimated: bool,
}

impl Bill {
    /// For a request that the provider refused, or that is free by its nature.
    pub fn nothing() -> Self {
        Self {
            usage: Usage::default(),
            cost: Some(Money::ZERO),
            is_estimated: false,
        }
    }
}

impl BillingBasis {
    pub fn of(
        CostEstimate {
            usage: demand,
            price: quote,
        }: CostEstimate,
        fit: BudgetFit,
    ) -> Self {
        let longest = || quote.as_ref()?.price.max_output_tokens;
        let cap = fit.lowered_cap.or(demand.cap).or_else(longest);
        Self {
            likely_input: demand.likely_input(),
            most_output: cap.unwrap_or(u64::MAX).saturating_mul(demand.choices),
            units: demand.units,
            reserved: Some(fit.cost).filter(|cost| *cost > Money::ZERO),
            quote,
        }
    }

    pub fn bill(&self, observed: &ObservedUsage) -> Bill {
        let has_tokens = observed
            .reported
            .is_some_and(|usage| usage.seconds.is_none());
        let seconds = observed.reported.and_then(|usage| usage.seconds);
        let units = MediaUnits {
            seconds: seconds.unwrap_or_else(|| self.likely_seconds()),
            ..self.units
        };
        let price = |usage: &Usage| Some(self.quote.as_ref()?.cost(usage, units, has_tokens));
        let is_exact_by_units = self.quote.as_ref().is_some_and(|q| q.is_exact_for(units));
        let needs_no_guess = match observed.reported {
            Some(_) => observed.is_complete,
            None => is_exact_by_units,
        };
        if needs_no_guess {
            let usage = observed.reported.unwrap_or_default();
            return Bill {
                usage,
                cost: usage.cost.or_else(|| price(&usage)),
                is_estimated: !observed.is_complete,
            };
        }
        let usage = self.estimate(observed);
        // A guess must not take a hard budget past its amount.
        let cost = price(&usage).map(|cost| cost.min(self.reserved.unwrap_or(Money::MAX)));
        Bill {
            usage,
            cost: cost.max(usage.cost),
            is_estimated: true,
        }
    }

    fn estimate(&self, observed: &ObservedUsage) -> Usage {
        let known = observed.reported.unwrap_or(Usage {
            input: self.likely_input,
            ..Usage::default()
        });
        let unseen = match observed.is_complete {
            true => 0,
            false => (observed.time_to_output.as_secs_f64() * UNSEEN_TOKENS_PER_SECOND) as u64,
        };
        let output = match self.most_output {
            // Images and speech usually come to a quarter of their most.
            0 => observed.unreported_output + self.units.media_tokens() / 4,
            most => (known.output + observed.unreported_output + unseen).min(most),
        };
        Usage {
            output: output.min(u32::MAX.into()).max(known.output),
            ..known
        }
    }

    fn likely_seconds(&self) -> u64 {
        match self.units.characters {
            0 => self.units.seconds.div_ceil(LONGEST_TO_LIKELY_LENGTH),
            _ => self.units.seconds,
        }
    }
}
