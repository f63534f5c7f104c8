//! The keys in force, by the digest of their secret.

use std::collections::HashMap;
use std::sync::Arc;

use super::{Cutoff, Rules, VirtualKey};
use crate::error::ApiError;
use crate::secret::Digest;

pub struct KeyRing {
    keys: HashMap<Digest, Arc<VirtualKey>>,
    /// Under open access, stands in for callers without a known key.
    anonymous: Option<Arc<VirtualKey>>,
}

impl KeyRing {
    pub fn new(keys: impl IntoIterator<Item = (Digest, VirtualKey)>, open_access: bool) -> Self {
        Self {
            keys: keys.into_iter().map(|(d, key)| (d, key.into())).collect(),
            anonymous: open_access.then(|| VirtualKey::new("", Rules::default()).into()),
        }
    }

    pub fn is_open(&self) -> bool {
        self.anonymous.is_some()
    }

    pub fn count(&self) -> usize {
        self.keys.len()
    }

    pub fn find(&self, secret: Option<&[u8]>) -> Result<Arc<VirtualKey>, ApiError> {
        let known = secret.and_then(|secret| self.keys.get(&Digest::of(secret)));
        match (known.or(self.anonymous.as_ref()), secret) {
            (Some(key), _) => Ok(key.clone()),
            (None, Some(_)) => Err(ApiError::InvalidKey),
            (None, None) => Err(ApiError::MissingKey),
        }
    }

    /// Takes over from `previous`: the streams of keys that are still in force go on, and answer
    /// to this ring from now on. The others end.
    pub fn succeed(&mut self, previous: &Self) {
        for (digest, old) in &previous.keys {
            hand_over(old, self.keys.get_mut(digest));
        }
        if let Some(old) = &previous.anonymous {
            hand_over(old, self.anonymous.as_mut());
        }
    }
}

fn hand_over(old: &VirtualKey, new: Option<&mut Arc<VirtualKey>>) {
    match new.map(|key| Arc::get_mut(key).expect("a ring is not shared before it takes over")) {
        None => old.cutoff.trip(Cutoff::Removed),
        Some(new) if new.rules.disabled => old.cutoff.trip(Cutoff::Disabled),
        Some(new) if old.cutoff.reason().is_none() => new.cutoff = old.cutoff.clone(),
        Some(_) => {}
    }
}
