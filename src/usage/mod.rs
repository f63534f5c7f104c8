//! What requests cost, and the record of it.

mod alerts;
mod bill;
mod buffer;
mod effective_price;
mod estimate;
mod price;
mod price_list;
mod rollup;
mod unsaved;

pub use alerts::{Alert, AlertPayload, AlertSettings};
pub use bill::{Bill, BillingBasis, ObservedUsage};
pub use buffer::{UsageBatch, UsageBuffer, UsageEntry, Verification};
pub use effective_price::EffectivePrice;
pub use estimate::CostEstimate;
pub use price::{LongContext, Price, Rates};
pub use price_list::PriceList;
pub use rollup::{LATENCY_BOUNDS_MS, RollupKey, Totals};
pub use unsaved::PendingUsage;
