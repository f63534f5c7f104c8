//! The interface through which routing calls providers. The pipeline implements it, and bills the
//! calls to the key whose request is being routed.

use serde_json::Value;

use super::RemoteModel;
use crate::types::Operation;

pub trait ModelClient: Sync {
    /// The client for background work.
    type Background: ModelClient + Send + 'static;

    /// Returns the body of a successful response.
    fn post(
        &self,
        model: &RemoteModel,
        operation: &'static Operation,
        body: Value,
    ) -> impl Future<Output = Result<Value, RoutingError>> + Send;

    /// Returns a client that bills no key, for work that serves all keys and outlives the request
    /// that started it.
    fn for_background_work(&self) -> Self::Background;
}

/// Why a layer failed. The message never contains any part of a prompt.
#[derive(Clone, Debug, thiserror::Error)]
pub enum RoutingError {
    #[error("the call timed out")]
    Timeout,
    #[error("the model's response was not valid")]
    InvalidResponse,
    #[error("{0}")]
    Other(String),
    /// The call would exceed one of the key's limits or budgets.
    #[error("the call was rejected: {0}")]
    Rejected(&'static str),
}

impl RoutingError {
    /// The error's label in logs and metrics.
    pub fn reason(&self) -> &'static str {
        match self {
            Self::Timeout => "timeout",
            Self::InvalidResponse => "nonsense",
            Self::Other(_) => "error",
            Self::Rejected(_) => "refused",
        }
    }
}
