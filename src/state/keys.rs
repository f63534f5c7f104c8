//! The file's keys and the store's, as one set.

use std::sync::Arc;

use uuid::Uuid;

use super::{AppState, Snapshot};
use crate::auth::Organization;
use crate::auth::VirtualKey;
use crate::config::Config;
use crate::secret::Digest;
use crate::types::UnixMicros;

impl AppState {
    /// The key that a client's secret belongs to.
    pub fn key_with_secret(
        &self,
        view: &Snapshot,
        secret: &[u8],
        now: UnixMicros,
    ) -> Option<Arc<VirtualKey>> {
        let digest = Digest::of(secret);
        (view.config.keys.find(&digest).cloned()).or_else(|| self.keys.find(&digest, now))
    }

    pub fn key(&self, view: &Snapshot, id: Uuid) -> Option<Arc<VirtualKey>> {
        self.keys
            .get(id)
            .or_else(|| view.config.keys.get(id).cloned())
    }

    pub fn all_keys(&self, view: &Snapshot) -> Vec<Arc<VirtualKey>> {
        let mut keys = self.keys.all();
        keys.extend(view.config.keys.all().cloned());
        keys
    }

    /// Among the keys that are `visible`: the one with this id, or else with this name. A name that
    /// several organizations have means the default one's, and `ORGANIZATION/NAME` another's.
    pub fn key_called(
        &self,
        view: &Snapshot,
        name_or_id: &str,
        is_visible: impl Fn(&VirtualKey) -> bool,
    ) -> Option<Arc<VirtualKey>> {
        let id = name_or_id
            .strip_prefix("key_")
            .unwrap_or(name_or_id)
            .parse()
            .ok();
        if let Some(key) = id
            .and_then(|id| self.key(view, id))
            .filter(|it| is_visible(it))
        {
            return Some(key);
        }
        let mut keys = self.all_keys(view);
        keys.retain(|key| name_or_id.ends_with(&*key.name) && is_visible(key));
        let has_label = |key: &&Arc<VirtualKey>| {
            let organization = view.records.organizations.get(&key.organization_id);
            *key.label(organization.map(Arc::as_ref)) == *name_or_id
        };
        let mut found = Vec::from_iter(keys.iter().filter(has_label));
        if found.is_empty() {
            found.extend(keys.iter().filter(|key| *key.name == *name_or_id));
        }
        found.pop().filter(|_| found.is_empty()).cloned()
    }

    pub fn is_name_taken(&self, view: &Snapshot, organization: Uuid, name: &str) -> bool {
        let is_in_file = view.config.keys.get(VirtualKey::id_in_file(name)).is_some();
        self.keys.has_name(organization, name)
            || organization == Organization::DEFAULT_ID && is_in_file
    }

    /// By a key or by an admin token.
    pub fn is_secret_taken(&self, view: &Snapshot, digest: &Digest) -> bool {
        self.keys.has_digest(digest)
            || view.config.keys.find(digest).is_some()
            || view.admin_tokens().any(|token| token.digest == *digest)
    }

    /// With a name or a secret in both places, it would be in doubt whose rules hold.
    pub(super) fn check_apart_from_store(&self, config: &Config) -> Result<(), String> {
        let clash = |name: &str, what| {
            Err(format!(
                "`{name}` in the config has the {what} of a stored key; change it there"
            ))
        };
        for key in config.keys.all() {
            if self.keys.has_name(key.organization_id, &key.name) {
                return clash(&key.name, "name");
            } else if self.keys.has_digest(&key.digest) {
                return clash(&key.name, "secret");
            }
        }
        let token = (config.admin_tokens.iter()).find(|token| self.keys.has_digest(&token.digest));
        token.map_or(Ok(()), |token| clash(&token.name, "secret"))
    }
}
