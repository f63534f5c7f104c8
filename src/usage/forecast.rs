//! What can be said of a request's cost before it is sent.

use super::{PriceList, Quote};
use crate::dialects::LEAST_TRANSLATED_CAP;
use crate::limits::WorstCase;
use crate::payload::{Demand, Edits, Payload};
use crate::providers::Target;

pub struct Forecast {
    pub demand: Demand,
    /// `None` where the price is not known.
    pub quote: Option<Quote>,
}

impl Forecast {
    /// `is_exact` reads all of the body, as a budget needs.
    pub fn of(
        payload: &Payload,
        edits: &Edits,
        target: &Target,
        prices: &PriceList,
        is_exact: bool,
    ) -> Self {
        let mut demand = payload.demand(is_exact);
        let least_cap = if edits.is_translated {
            LEAST_TRANSLATED_CAP
        } else {
            0
        };
        demand.cap = edits.cap.or(demand.cap).map(|cap| cap.max(least_cap));
        // OpenRouter's name for a model with web search.
        demand.unknowns += u64::from(!demand.has_search && target.model().ends_with(":online"));
        let words = payload.service_words().filter(|_| !edits.is_translated);
        let quote = prices.find(target).map(|price| Quote::new(price, words));
        Self {
            quote: quote.filter(|quote| quote.covers(demand.units)),
            demand,
        }
    }

    pub fn worst_case(&self, target: &Target) -> Option<WorstCase> {
        let quote = self.quote.as_ref()?;
        Some(quote.worst_case(&self.demand, PriceList::sizes(&quote.price, target)))
    }
}
