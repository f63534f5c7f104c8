//! Virtual keys, and the decision whether one may do what it asks.
//!
//! The decision leaves proof: only [`VirtualKey::admit`] makes a [`Caller`], only
//! a [`Caller`] makes a [`Permit`], and nothing reaches a provider without one.

mod admin_token;
mod key;
mod names;
mod networks;
mod organization;
mod principal;
mod refusal;
mod ring;
mod route_pattern;
mod stored;
pub mod verify;

pub use admin_token::{AdminToken, Scope};
pub use key::{Identity, KeyProfile, KeyRules, ModelVerdict, VirtualKey};
pub use names::{check_name, id_from_name};
pub use networks::Network;
pub use organization::Organization;
pub use principal::{Permit, Principal, PrincipalCancelled};
pub use refusal::{describe_limit, refusal};
pub use ring::ConfigKeys;
pub use route_pattern::RoutePattern;
pub use stored::StoredKeys;

/// Why a key's streams must end.
#[derive(Clone, Copy)]
pub enum CancelReason {
    Removed,
    Disabled,
    Shutdown,
}
