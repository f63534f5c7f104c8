//! What can be said of a request's cost before it is sent.

use super::{EffectivePrice, PriceList};
use crate::limits::WorstCase;
use crate::protocols::MIN_TRANSLATED_CAP;
use crate::providers::Target;
use crate::request_body::{Edits, RequestBody, UsageEstimate};

pub struct CostEstimate {
    pub usage: UsageEstimate,
    /// `None` where the price is not known.
    pub price: Option<EffectivePrice>,
}

impl CostEstimate {
    /// `is_exact` reads all of the body, as a budget needs.
    pub fn of(
        payload: &RequestBody,
        edits: &Edits,
        target: &Target,
        prices: &PriceList,
        is_exact: bool,
    ) -> Self {
        let mut demand = payload.demand(is_exact);
        let least_cap = if edits.is_translated {
            MIN_TRANSLATED_CAP
        } else {
            0
        };
        demand.cap = edits.cap.or(demand.cap).map(|cap| cap.max(least_cap));
        // OpenRouter's name for a model with web search.
        demand.unknowns += u64::from(!demand.has_search && target.model().ends_with(":online"));
        let words = payload.service_words().filter(|_| !edits.is_translated);
        let quote = prices
            .find(target)
            .map(|price| EffectivePrice::new(price, words));
        Self {
            price: quote.filter(|quote| quote.covers(demand.units)),
            usage: demand,
        }
    }

    pub fn worst_case(&self, target: &Target) -> Option<WorstCase> {
        let quote = self.price.as_ref()?;
        Some(quote.worst_case(&self.usage, PriceList::sizes(&quote.price, target)))
    }
}
