//! Maps a probe's HTTP status to what it proves about a key. Prefer one of these four to adding
//! another.

use super::Status::{self, Invalid, Unverified, Verified};

pub type StatusClassifier = fn(u16) -> Status;

/// For a route that succeeds only with a valid key.
pub fn auth_gated(status: u16) -> Status {
    match status {
        200 => Verified,
        401 | 403 => Invalid,
        _ => Unverified,
    }
}

/// For a provider that checks the key before it reads the body, so that an error about the body
/// means the key was accepted. A 200 for a malformed body means that nothing was checked.
pub fn chat_malformed(status: u16) -> Status {
    match status {
        400 | 422 => Verified,
        401 | 403 => Invalid,
        _ => Unverified,
    }
}

/// Google returns 400 for an invalid key.
pub fn google(status: u16) -> Status {
    match status {
        400 => Invalid,
        _ => auth_gated(status),
    }
}

/// Z.AI returns 401 for an invalid key, and various statuses for a valid one. Only the control
/// request makes this safe.
pub fn zai(status: u16) -> Status {
    match status {
        401 => Invalid,
        _ => Verified,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_classifier_decides_on_exactly_its_own_statuses() {
        let statuses = |classify: StatusClassifier, outcome| -> Vec<u16> {
            (100..600).filter(|&s| classify(s) == outcome).collect()
        };
        assert_eq!(statuses(auth_gated, Verified), [200]);
        assert_eq!(statuses(auth_gated, Invalid), [401, 403]);
        assert_eq!(statuses(chat_malformed, Verified), [400, 422]);
        assert_eq!(statuses(chat_malformed, Invalid), [401, 403]);
        assert_eq!(statuses(google, Verified), [200]);
        assert_eq!(statuses(google, Invalid), [400, 401, 403]);
        assert_eq!(statuses(zai, Invalid), [401]);
        assert_eq!(statuses(zai, Unverified), [0; 0]);
    }
}
