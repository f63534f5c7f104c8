//! Leaves out what has failed: for a while, and then for all but the one request that tries it.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use crate::sync::lock;
use crate::types::UnixMicros;

/// A pause doubles with each failure in a row, this many times.
const MAX_DOUBLINGS: u32 = 4;
/// A provider's `retry-after` is believed up to this.
const LONGEST: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub struct CircuitBreaker {
    /// Spares healthy traffic the lock.
    is_failing: AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    failed_at: UnixMicros,
    until: UnixMicros,
    failures: u32,
    is_on_trial: bool,
}

#[derive(Clone, Copy)]
pub enum Cooldown {
    /// As the provider asked.
    Exactly(Duration),
    GrowingFrom(Duration),
}

impl CircuitBreaker {
    /// From its last failure to its next success.
    pub fn is_failing(&self) -> bool {
        self.is_failing.load(Relaxed)
    }

    pub fn has_failed_since(&self, moment: UnixMicros) -> bool {
        self.is_failing() && lock(&self.state).failed_at >= moment
    }

    /// When it is due again, if it is left out now.
    pub fn until(&self, now: UnixMicros) -> Option<UnixMicros> {
        let state = self.is_failing().then(|| lock(&self.state))?;
        (now < state.until || state.is_on_trial).then_some(state.until)
    }

    /// Whether the caller is the one to try it. If so, it must call [`Self::end_trial`].
    pub fn begin_trial(&self) -> bool {
        self.is_failing() && !std::mem::replace(&mut lock(&self.state).is_on_trial, true)
    }

    pub fn end_trial(&self) {
        lock(&self.state).is_on_trial = false;
    }

    /// Attempts that were under way together count as one failure.
    pub fn record_failure(&self, length: Cooldown, began: UnixMicros, now: UnixMicros) {
        let mut state = lock(&self.state);
        let is_news = began >= state.failed_at || state.failures == 0;
        let length = match length {
            Cooldown::Exactly(length) => length.min(LONGEST),
            Cooldown::GrowingFrom(first) if is_news => {
                let doubled = first * (1 << state.failures.min(MAX_DOUBLINGS));
                // So that the gateways in front of one provider don't all come back together.
                doubled.mul_f64(rand::random_range(0.75..1.25))
            }
            Cooldown::GrowingFrom(_) => return,
        };
        if is_news {
            (state.failed_at, state.failures) = (now, state.failures.saturating_add(1));
        }
        state.until = state.until.max(now + length);
        self.is_failing.store(true, Relaxed);
    }

    /// An attempt that began before the failure says nothing about the time since.
    pub fn record_success(&self, began: UnixMicros) {
        if self.is_failing() {
            let mut state = lock(&self.state);
            if began >= state.failed_at {
                (state.until, state.failures) = Default::default();
                self.is_failing.store(false, Relaxed);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GROWING: Cooldown = Cooldown::GrowingFrom(Duration::from_secs(100));

    fn seconds_left(pause: &CircuitBreaker, now: UnixMicros) -> u64 {
        pause.until(now).map_or(0, |at| at.since(now).as_secs())
    }

    #[test]
    fn a_pause_doubles_up_to_a_limit_and_starts_over_after_a_success() {
        let (pause, mut now) = (CircuitBreaker::default(), UnixMicros(1));
        for expected in [100, 200, 400, 800, 1600, 1600] {
            pause.record_failure(GROWING, now, now);
            assert!((expected * 3 / 4..=expected * 5 / 4).contains(&seconds_left(&pause, now)));
            now = pause.until(now).unwrap();
        }
        pause.record_success(now);
        pause.record_failure(GROWING, now, now);
        assert!(seconds_left(&pause, now) <= 125);
    }

    #[test]
    fn attempts_from_before_a_failure_neither_lengthen_nor_end_its_pause() {
        let (pause, before, now) = (CircuitBreaker::default(), UnixMicros(1), UnixMicros(2));
        for _ in 0..10 {
            pause.record_failure(GROWING, before, now);
        }
        pause.record_success(before);
        assert!((75..=125).contains(&seconds_left(&pause, now)));
    }
}
