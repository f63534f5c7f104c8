//! Loads what the first requests would otherwise lack: model lists, health checks and the
//! embeddings of the routes' examples.

use std::time::Duration;

use tokio::time::timeout;

use super::InternalModelClient;
use crate::state::AppState;

const FIRST_CHECK_TIMEOUT: Duration = Duration::from_secs(1);

/// Waits only briefly. Whatever takes longer continues in the background.
pub async fn warm_up(state: &'static AppState) {
    let snapshot = state.snapshot();
    snapshot.providers.warm_up();
    let _ = timeout(FIRST_CHECK_TIMEOUT, snapshot.providers.await_first_checks()).await;
    if let Some(router) = &snapshot.router {
        let client = InternalModelClient::new(state);
        let _ = timeout(router.startup_timeout(), router.prepare(&client)).await;
    }
}
