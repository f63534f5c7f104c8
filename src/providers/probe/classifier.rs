//! What an HTTP status says about a key. Add no fifth classifier without need.

use super::Status::{self, Invalid, Unverified, Verified};

pub type Classifier = fn(u16) -> Status;

/// For a route that answers only to a good key.
pub fn auth_gated(status: u16) -> Status {
    match status {
        200 => Verified,
        401 | 403 => Invalid,
        _ => Unverified,
    }
}

/// For a provider that checks the key before it reads the body: a complaint about the body means
/// that the key has passed. A 200 to nonsense means that nothing was checked.
pub fn chat_malformed(status: u16) -> Status {
    match status {
        400 | 422 => Verified,
        401 | 403 => Invalid,
        _ => Unverified,
    }
}

/// Google answers 400 to a bad key.
pub fn google(status: u16) -> Status {
    match status {
        400 => Invalid,
        _ => auth_gated(status),
    }
}

/// Z.AI answers 401 to a bad key, and all sorts to a good one. Only the control makes this safe.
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
        let those = |classify: Classifier, outcome| -> Vec<u16> {
            (100..600).filter(|&s| classify(s) == outcome).collect()
        };
        assert_eq!(those(auth_gated, Verified), [200]);
        assert_eq!(those(auth_gated, Invalid), [401, 403]);
        assert_eq!(those(chat_malformed, Verified), [400, 422]);
        assert_eq!(those(chat_malformed, Invalid), [401, 403]);
        assert_eq!(those(google, Verified), [200]);
        assert_eq!(those(google, Invalid), [400, 401, 403]);
        assert_eq!(those(zai, Invalid), [401]);
        assert_eq!(those(zai, Unverified), [0; 0]);
    }
}
