//! Logs, metrics and traces. Nothing here makes a request wait.

mod line;
pub mod log;
mod metrics;
mod record;
mod series;
pub mod traces;
mod writer;

pub use metrics::{Gauges, InFlight, Metrics};
pub use record::{Facts, RequestId, RequestRecord};
