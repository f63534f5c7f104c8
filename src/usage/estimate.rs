//! Estimates a request's usage and cost before it is sent.

use super::EffectivePrice;
use crate::catalog::{ModelIdentity, PriceList, TokenLimits};
use crate::limits::WorstCase;
use crate::protocols::MIN_TRANSLATED_CAP;
use crate::providers::{Target, Tenant};
use crate::request_body::{Edits, RequestBody, UsageEstimate};

pub struct CostEstimate {
    pub usage: UsageEstimate,
    /// `None` if the price is unknown.
    pub price: Option<EffectivePrice>,
}

impl CostEstimate {
    /// With `is_exact`, the whole body is scanned, which a budget needs.
    pub fn new(
        body: &RequestBody,
        edits: &Edits,
        target: &Target,
        prices: &PriceList,
        is_exact: bool,
    ) -> Self {
        let mut usage = body.estimate_usage(is_exact);
        let min_cap = if edits.is_translated {
            MIN_TRANSLATED_CAP
        } else {
            0
        };
        usage.cap = edits.cap.or(usage.cap).map(|cap| cap.max(min_cap));
        // OpenRouter's name for a model with web search.
        usage.unsized_inputs +=
            u64::from(!usage.has_hosted_tools && target.model().ends_with(":online"));
        let service_options = body.service_options().filter(|_| !edits.is_translated);
        let price = prices
            .find(target)
            .map(|price| EffectivePrice::new(price, service_options));
        Self {
            price: price.filter(|price| price.has_rate_for(usage.units)),
            usage,
        }
    }

    pub fn worst_case(&self, target: &Target) -> Option<WorstCase> {
        let price = self.price.as_ref()?;
        Some(price.worst_case(&self.usage, TokenLimits::find(&price.price, target)))
    }

    /// Bounds the cap that a budget will add by the context window in the provider's model list,
    /// unless the price gives one.
    pub async fn fit_to_listed_window(
        &self,
        worst_case: &mut WorstCase,
        target: &Target,
        tenant: Tenant,
    ) {
        let Some(price) = &self.price else { return };
        let mut limits = TokenLimits::find(&price.price, target);
        if limits.context_window.is_none() {
            limits.context_window = target.listed_context_window(tenant).await;
            worst_case.max_cap = self.usage.max_cap(limits);
        }
    }
}

impl ModelIdentity for Target {
    fn qualified_name(&self) -> &str {
        self.qualified()
    }

    fn model_name(&self) -> &str {
        self.model()
    }

    fn provider_type(&self) -> &str {
        &self.provider().spec.catalog_row().id
    }

    fn is_free_by_default(&self) -> bool {
        let spec = &self.provider().spec;
        spec.provider_type.is_echo() || spec.provider_type.id == "local" || &*spec.name == "local"
    }
}
