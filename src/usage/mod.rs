//! What requests cost, and the record of it.

mod alerts;
mod bill;
mod forecast;
mod journal;
mod price;
mod price_list;
mod quote;
mod rollup;
mod unsaved;

pub use alerts::{Alert, AlertSettings, Notice};
pub use bill::{Bill, Observed, Outlook};
pub use forecast::Forecast;
pub use journal::{Batch, Entry, Journal, Verification};
pub use price::{LongContext, Price, Rates};
pub use price_list::PriceList;
pub use quote::Quote;
pub use rollup::{Group, LATENCY_BOUNDS_MS, Totals};
pub use unsaved::Unsaved;
