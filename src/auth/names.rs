//! The names of keys, tokens and other records, and the ids that are derived from names.

use crate::secret::{ADMIN_TOKEN_PREFIX, KEY_PREFIX};

/// Checks the name of a key, a token or any other record.
pub fn check_name(name: &str) -> Result<(), &'static str> {
    if name.trim().is_empty() {
        Err("can't be empty")
    } else if name.chars().count() > 255 || name.contains(char::is_control) {
        Err("must be one line of at most 255 characters")
    } else if name.starts_with(KEY_PREFIX) || name.starts_with(ADMIN_TOKEN_PREFIX) {
        Err("looks like a secret, and names are shown in logs and metrics; change it")
    } else {
        Ok(())
    }
}

/// Derives an id for something that has only a name. Every node derives the same id.
pub fn id_from_name(kind: &str, name: &str) -> uuid::Uuid {
    let urn = format!("urn:llm-gateway:{kind}:{name}");
    uuid::Uuid::new_v5(&uuid::Uuid::NAMESPACE_URL, urn.as_bytes())
}
