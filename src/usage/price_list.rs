//! Finds a model's price: in the config, or else in the built-in table.

use std::sync::{Arc, LazyLock};

use foldhash::HashMap;
use serde::Deserialize;

use super::Price;
use crate::providers::Target;
use crate::types::ModelPattern;

/// By `provider/model`. `scripts/renew_prices.py` writes the file.
static BUILT_IN: LazyLock<HashMap<String, Arc<Price>>> = LazyLock::new(|| {
    #[derive(Deserialize)]
    struct Table {
        models: HashMap<String, Arc<Price>>,
    }
    let table: Table =
        serde_json::from_str(include_str!("prices.json")).expect("the table is valid");
    table.models
});

static FREE: LazyLock<Arc<Price>> = LazyLock::new(Arc::default);

/// The config's prices. The first that matches wins.
#[derive(Default)]
pub struct PriceList(pub Vec<(ModelPattern, Arc<Price>)>);

impl PriceList {
    /// The price of the model that is dispatched. `None` is unknown, which is not free.
    pub fn find(&self, target: &Target) -> Option<Arc<Price>> {
        let configured = self
            .0
            .iter()
            .find(|(pattern, _)| pattern.admits(target.qualified(), true));
        let configured = configured.map(|(_, price)| price);
        let site = &target.provider().spec;
        let is_free = || {
            site.provider_type.is_echo()
                || site.provider_type.id == "local"
                || &*site.name == "local"
        };
        (configured
            .or_else(|| is_free().then_some(&*FREE))
            .or_else(|| built_in(target)))
        .cloned()
    }

    pub fn max_output_tokens(&self, target: &Target) -> Option<u64> {
        let price = self.find(target)?;
        Self::sizes(&price, target).1
    }

    /// How much the model can take in and give out, where `price` or the table says.
    pub fn sizes(price: &Price, target: &Target) -> (Option<u64>, Option<u64>) {
        let known = || built_in(target);
        (
            price.context_window.or_else(|| known()?.context_window),
            price
                .max_output_tokens
                .or_else(|| known()?.max_output_tokens),
        )
    }
}

fn built_in(target: &Target) -> Option<&'static Arc<Price>> {
    let site = &target.provider().spec;
    let (kind, model) = (&site.identity().id, target.model());
    if **kind == *site.name && !model.starts_with("ft:") {
        return BUILT_IN.get(target.qualified());
    }
    // A fine-tune, `ft:BASE:OWNER:…`, is listed as `ft:BASE`.
    let owner = model
        .match_indices(':')
        .nth(1)
        .filter(|_| model.starts_with("ft:"));
    BUILT_IN.get(&format!(
        "{kind}/{}",
        owner.map_or(model, |(at, _)| &model[..at])
    ))
}
