//! A point in time, as records keep it.

use std::fmt;
use std::ops::Add;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};

/// Microseconds since 1970, which orders two writes in one millisecond. It is shown as UTC
/// ISO 8601 with milliseconds.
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

    /// A time without an offset is UTC, and a date is its first moment.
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

    /// The start of its hour or day, or of whatever other `span` it is in.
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

/// The microseconds by which a test has moved the clock, read from the file that it names. `cargo bench`
/// turns the feature on too, so an optimized build never reads the file.
#[cfg(all(feature = "test-clock", debug_assertions))]
fn test_offset() -> i64 {
    use std::{env, ffi::OsString, fs, sync::LazyLock};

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

/// When something was last used. Requests set it, and the store gets it later.
#[derive(Default)]
pub struct LastUse {
    latest: AtomicI64,
    saved: AtomicI64,
}

impl LastUse {
    /// Uses within this many microseconds count as one, so that threads rarely write the same line.
    const GRAIN: i64 = UnixMicros::SECOND;

    pub fn get(&self) -> Option<UnixMicros> {
        Some(UnixMicros(self.latest.load(Relaxed))).filter(|at| at.0 != 0)
    }

    pub fn record(&self, now: UnixMicros) {
        if now.0 - self.latest.load(Relaxed) >= Self::GRAIN {
            self.latest.store(now.0, Relaxed);
        }
    }

    pub fn unsaved(&self) -> Option<UnixMicros> {
        self.get().filter(|at| at.0 != self.saved.load(Relaxed))
    }

    pub fn mark_saved(&self, at: UnixMicros) {
        self.latest.fetch_max(at.0, Relaxed);
        self.saved.fetch_max(at.0, Relaxed);
    }
}
