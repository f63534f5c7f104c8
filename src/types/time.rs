//! Timestamps, as the store and the API use them.

use std::fmt;
use std::ops::Add;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};

/// Microseconds since the Unix epoch, which is precise enough to order two writes within a
/// millisecond. Displayed as ISO 8601 in UTC, with milliseconds.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct UnixMicros(pub i64);

impl UnixMicros {
    pub const SECOND: i64 = 1_000_000;
    pub const MINUTE: i64 = 60 * Self::SECOND;
    pub const HOUR: i64 = 60 * Self::MINUTE;
    pub const DAY: i64 = 24 * Self::HOUR;

    pub fn now() -> Self {
        Self(Timestamp::now().as_microsecond() + test_offset())
    }

    /// A time without an offset is in UTC, and a date means its midnight.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let in_utc = |_| TimeZone::UTC.to_timestamp(text.parse::<DateTime>()?);
        (text.parse().or_else(in_utc).map(Self::from))
            .map_err(|_| "must be a date or a time, such as 2027-06-30 or 2027-06-30T12:00:00Z")
    }

    pub fn from_unix_ms(milliseconds: i64) -> Option<Self> {
        Timestamp::from_millisecond(milliseconds)
            .ok()
            .map(Self::from)
    }

    pub fn unix_ms(self) -> i64 {
        self.0 / 1000
    }

    /// Rounds down to a multiple of `span` microseconds, such as [`Self::HOUR`].
    pub fn floor(self, span: i64) -> Self {
        Self(self.0 - self.0.rem_euclid(span))
    }

    pub fn ceil(self, span: i64) -> Self {
        Self(self.0 + span - 1).floor(span)
    }

    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros((self.0 - earlier.0).max(0) as u64)
    }

    pub fn timestamp(self) -> Timestamp {
        Timestamp::from_microsecond(self.0).unwrap_or_default()
    }
}

/// How far a test has moved the clock, in microseconds, read from the file that
/// `LLM_GATEWAY_TEST_CLOCK` names. `cargo bench` also enables the feature, so optimized builds are
/// excluded too.
#[cfg(all(feature = "test-clock", debug_assertions))]
fn test_offset() -> i64 {
    use std::ffi::OsString;
    use std::sync::LazyLock;
    use std::{env, fs};

    static FILE: LazyLock<Option<OsString>> =
        LazyLock::new(|| env::var_os("LLM_GATEWAY_TEST_CLOCK"));
    let offset = || fs::read_to_string(FILE.as_ref()?).ok()?.parse().ok();
    offset().unwrap_or(0)
}

#[cfg(not(all(feature = "test-clock", debug_assertions)))]
fn test_offset() -> i64 {
    0
}

impl Add<Duration> for UnixMicros {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0 + span.as_micros() as i64)
    }
}

impl From<Timestamp> for UnixMicros {
    fn from(timestamp: Timestamp) -> Self {
        Self(timestamp.as_microsecond())
    }
}

impl fmt::Display for UnixMicros {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.3}", self.timestamp())
    }
}

/// When something was last used. Requests update it in memory, and it is saved to the store later.
#[derive(Default)]
pub struct LastUse {
    latest: AtomicI64,
    saved: AtomicI64,
}

impl LastUse {
    /// Uses within this many microseconds count as one, so that threads rarely write to the same
    /// cache line.
    const RESOLUTION: i64 = UnixMicros::SECOND;

    pub fn get(&self) -> Option<UnixMicros> {
        Some(UnixMicros(self.latest.load(Relaxed))).filter(|at| at.0 != 0)
    }

    pub fn record(&self, now: UnixMicros) {
        if now.0 - self.latest.load(Relaxed) >= Self::RESOLUTION {
            self.latest.store(now.0, Relaxed);
        }
    }

    /// The last use, if the store does not have it yet.
    pub fn unsaved(&self) -> Option<UnixMicros> {
        self.get().filter(|at| at.0 != self.saved.load(Relaxed))
    }

    pub fn mark_saved(&self, at: UnixMicros) {
        self.latest.fetch_max(at.0, Relaxed);
        self.saved.fetch_max(at.0, Relaxed);
    }
}
