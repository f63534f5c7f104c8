//! Logs and metrics. Nothing here makes a request wait.

mod line;
pub mod log;
mod metrics;
mod record;
mod series;
mod writer;

pub use metrics::{InFlight, Metrics};
pub use record::{Facts, Record, RequestId};
