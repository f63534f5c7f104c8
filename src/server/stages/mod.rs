//! The stages of `stack.rs`, a file each.
//!
//! A stage's output has a private field, which lets any stage read it and no other make it.

mod admin;
mod authenticate;
mod authorize;
mod console;
mod cors;
mod dispatch;
mod key_info;
mod match_route;
mod models;
mod observe;
mod public;
mod reserve;
mod resolve;
mod route;
mod scan;
mod verify_key;

pub use admin::{admin_routes, admin_routes_only};
pub use authenticate::authenticate;
pub use authorize::authorize;
pub use console::{console_routes, console_routes_too};
pub use cors::cors;
pub use dispatch::dispatch;
pub use match_route::match_route;
pub use observe::{explain_refusals, observe};
pub use public::{public_routes, public_routes_only};
pub use reserve::reserve;
pub use resolve::resolve;
pub use route::route;
pub use scan::{Scanned, scan};
pub use verify_key::verify_key;

use super::exchange::Exchange;
use super::stage::{Next, Outcome};
use crate::pipeline::reply;
