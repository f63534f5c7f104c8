//! A request for a model, from its scanned body to its settled answer.
//!
//! The steps are methods of [`Inquiry`], a file each: `route`, `authorize`, `reserve` and
//! `dispatch`. The server's stages call them in turn. So does `explain`, up to the last.

mod authorize;
mod dispatch;
mod errands;
pub mod explain;
mod headers;
mod inquiry;
mod meter;
mod passage;
mod relay;
pub mod reply;
mod reserve;
mod route;
mod search;
mod ticket;

use std::time::Duration;

use tokio::time::timeout;

pub use errands::OwnErrands;
pub use inquiry::{Inquiry, Sent};
pub use reserve::Reservation;

use crate::state::AppState;

const FIRST_CHECK_PATIENCE: Duration = Duration::from_secs(1);

/// Gets ready what the first requests would otherwise miss. What takes long goes on unwaited for.
pub async fn warm_up(gateway: &'static AppState) {
    let view = gateway.snapshot();
    view.providers.warm_up();
    let _ = timeout(FIRST_CHECK_PATIENCE, view.providers.await_first_checks()).await;
    if let Some(router) = &view.router {
        let errands = OwnErrands::of_the_system(gateway);
        let _ = timeout(router.startup_timeout(), router.prepare(&errands)).await;
    }
}
