//! A point in time, as records keep it.

use std::fmt;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

/// Microseconds since 1970, which orders two writes in one millisecond. It is shown as UTC
/// ISO 8601 with milliseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Moment(pub i64);

impl Moment {
    pub fn now() -> Self {
        Timestamp::now().into()
    }

    pub fn timestamp(self) -> Timestamp {
        Timestamp::from_microsecond(self.0).unwrap_or_default()
    }
}

impl From<Timestamp> for Moment {
    fn from(timestamp: Timestamp) -> Self {
        Self(timestamp.as_microsecond())
    }
}

impl fmt::Display for Moment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.3}", self.timestamp())
    }
}

/// When something was last used. Requests set it, and the store gets it later.
#[derive(Default)]
pub struct LastUse {
    latest: AtomicI64,
    saved: AtomicI64,
}

impl LastUse {
    /// Uses within this many microseconds count as one, so that threads rarely write the same line.
    const GRAIN: i64 = 1_000_000;

    pub fn get(&self) -> Option<Moment> {
        Some(Moment(self.latest.load(Relaxed))).filter(|at| at.0 != 0)
    }

    pub fn note(&self, now: Moment) {
        if now.0 - self.latest.load(Relaxed) >= Self::GRAIN {
            self.latest.store(now.0, Relaxed);
        }
    }

    pub fn unsaved(&self) -> Option<Moment> {
        self.get().filter(|at| at.0 != self.saved.load(Relaxed))
    }

    pub fn mark_saved(&self, at: Moment) {
        self.latest.fetch_max(at.0, Relaxed);
        self.saved.store(at.0, Relaxed);
    }
}
