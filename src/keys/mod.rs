//! Virtual keys, and the decision whether one may do what it asks.
//!
//! The decision leaves proof: only [`VirtualKey::admit`] makes a [`Caller`], only
//! a [`Caller`] makes a [`Permit`], and nothing reaches a provider without one.

mod caller;
mod key;
mod networks;
mod refusal;
mod ring;
mod route_pattern;
mod stored;
pub mod verify;

pub use caller::{Caller, Permit, UntilCutOff};
pub use key::{Identity, Profile, Rules, Ruling, VirtualKey};
pub use networks::Network;
pub use refusal::{describe_limit, refusal};
pub use ring::KeyRing;
pub use route_pattern::RoutePattern;
pub use stored::StoredKeys;
