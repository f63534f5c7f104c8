//! Virtual keys, and the decision whether one may do what it asks.
//!
//! The decision leaves proof: only [`VirtualKey::admit`] makes a [`Caller`], only
//! [`Caller::authorize`] makes a [`Permit`], and nothing reaches a provider without one.

mod caller;
mod key;
mod networks;
mod refusal;
mod ring;
mod stored;
pub mod verify;

pub use caller::{Caller, Cutoff, Permit, UntilCutOff};
pub use key::{Identity, Profile, Rules, VirtualKey};
pub use networks::Network;
pub use refusal::refusal;
pub use ring::KeyRing;
pub use stored::StoredKeys;
