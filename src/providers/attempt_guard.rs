//! One attempt at one place, and what its outcome says about the health of that place.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Upstream;
use crate::http_client::{CircuitBreaker, Cooldown};
use crate::types::UnixMicros;

const AFTER_A_FAILURE: Cooldown = Cooldown::GrowingFrom(Duration::from_secs(2));
/// A key that is refused stays so until someone replaces it.
const AFTER_A_REJECTION: Cooldown = Cooldown::GrowingFrom(Duration::from_secs(30));

/// A failure that another place may not have.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FailureScope {
    /// No connection.
    Endpoint,
    Credential,
    /// Of this model with this credential at this endpoint.
    Deployment {
        retry_after: Option<Duration>,
    },
}

impl FailureScope {
    pub const DEPLOYMENT: Self = Self::Deployment { retry_after: None };
}

pub struct AttemptGuard {
    account: Arc<Upstream>,
    /// Present if this model has ever failed here.
    model_pause: Option<Arc<CircuitBreaker>>,
    /// Which of the pauses this is the trial of.
    trials: [bool; 3],
    began: UnixMicros,
}

impl AttemptGuard {
    pub fn begin(account: &Arc<Upstream>, model: &str, now: UnixMicros) -> Self {
        if let Some(replica) = &account.endpoint {
            replica.in_flight.fetch_add(1, Relaxed);
        }
        let mut visit = Self {
            account: account.clone(),
            model_pause: account.model_pause(model),
            trials: [false; 3],
            began: now,
        };
        visit.trials = (visit.pauses()).map(|pause| pause.is_some_and(CircuitBreaker::begin_trial));
        visit
    }

    pub fn endpoint_name(&self) -> Option<&str> {
        self.account.endpoint_name()
    }

    /// The place has answered, if only to say that the request is wrong.
    pub fn record_success(&mut self) {
        for pause in self.pauses().into_iter().flatten() {
            pause.record_success(self.began);
        }
        self.end_trials();
    }

    pub fn record_failure(&mut self, fault: FailureScope, model: &str) {
        let (account, began, now) = (&self.account, self.began, UnixMicros::now());
        if fault != FailureScope::Endpoint {
            account.client.breaker.record_success(began);
        }
        match fault {
            FailureScope::Endpoint => {
                (account.client.breaker).record_failure(AFTER_A_FAILURE, began, now)
            }
            FailureScope::Credential => {
                account.session.iter().for_each(|session| session.forget());
                (account.rejection).record_failure(AFTER_A_REJECTION, began, now);
            }
            FailureScope::Deployment { retry_after } => {
                let length = retry_after.map_or(AFTER_A_FAILURE, Cooldown::Exactly);
                (account.make_model_pause(model)).record_failure(length, began, now);
            }
        }
        self.end_trials();
    }

    fn pauses(&self) -> [Option<&CircuitBreaker>; 3] {
        let (endpoint, credential) = (&self.account.client.breaker, &*self.account.rejection);
        [
            Some(endpoint),
            Some(credential),
            self.model_pause.as_deref(),
        ]
    }

    fn end_trials(&mut self) {
        let trials = std::mem::take(&mut self.trials);
        for (pause, is_trial) in self.pauses().into_iter().zip(trials) {
            pause.filter(|_| is_trial).inspect(|it| it.end_trial());
        }
    }
}

impl Drop for AttemptGuard {
    fn drop(&mut self) {
        self.end_trials();
        if let Some(replica) = &self.account.endpoint {
            replica.in_flight.fetch_sub(1, Relaxed);
        }
    }
}
