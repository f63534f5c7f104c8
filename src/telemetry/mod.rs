//! Logs, metrics and traces. Nothing here makes a request wait.

mod line;
pub mod log;
mod metrics;
mod record;
mod request_id;
mod series;
pub mod traces;
mod writer;

pub use metrics::{Gauges, InFlight, Metrics};
pub use record::{RequestOutcome, RequestRecord};
pub use request_id::{RequestId, RequestStart};
pub use series::RequestLabels;
