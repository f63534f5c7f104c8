//! What is known of each model, as data: its price, context window and maximum output.

mod price;
mod price_list;

pub use price::{LongContext, Price, Rates, per_million};
pub use price_list::{ModelIdentity, PriceList, TokenLimits};
