//! The calls that routing makes to providers. Whoever routes a request makes them, and pays.

use serde_json::Value;

use super::RemoteModel;
use crate::types::Operation;

pub trait ModelClient: Sync {
    type Own: ModelClient + Send + 'static;

    /// Gives the body of a successful answer.
    fn post(
        &self,
        model: &RemoteModel,
        operation: &'static Operation,
        body: Value,
    ) -> impl Future<Output = Result<Value, RoutingError>> + Send;

    /// For work that serves every key, and outlasts the request that set it off.
    fn on_the_gateways_account(&self) -> Self::Own;
}

/// Why a layer has no answer. No text here holds any of a prompt.
#[derive(Clone, Debug, thiserror::Error)]
pub enum RoutingError {
    #[error("it took too long")]
    Timeout,
    #[error("its answer made no sense")]
    Nonsense,
    #[error("{0}")]
    Error(String),
    /// The key's limits or budgets have no room for the call.
    #[error("the call was refused: {0}")]
    Refused(&'static str),
}

impl RoutingError {
    /// Names it in logs and metrics.
    pub fn reason(&self) -> &'static str {
        match self {
            Self::Timeout => "timeout",
            Self::Nonsense => "nonsense",
            Self::Error(_) => "error",
            Self::Refused(_) => "refused",
        }
    }
}
