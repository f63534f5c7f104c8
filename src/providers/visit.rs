//! One attempt at one place, and what its outcome says about the health of that place.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Account;
use crate::moment::Moment;
use crate::upstream::{Length, Pause};

const AFTER_A_FAILURE: Length = Length::GrowingFrom(Duration::from_secs(2));
/// A key that is refused stays so until someone replaces it.
const AFTER_A_REJECTION: Length = Length::GrowingFrom(Duration::from_secs(30));

/// A failure that another place may not have.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    /// No connection.
    Endpoint,
    Credential,
    /// Of this model with this credential at this endpoint.
    Place {
        retry_after: Option<Duration>,
    },
}

impl Fault {
    pub const PLACE: Self = Self::Place { retry_after: None };
}

pub struct Visit {
    account: Arc<Account>,
    /// Present if this model has ever failed here.
    model_pause: Option<Arc<Pause>>,
    /// Which of the pauses this is the trial of.
    trials: [bool; 3],
    began: Moment,
}

impl Visit {
    pub fn begin(account: &Arc<Account>, model: &str, now: Moment) -> Self {
        if let Some(replica) = &account.replica {
            replica.in_flight.fetch_add(1, Relaxed);
        }
        let mut visit = Self {
            account: account.clone(),
            model_pause: account.model_pause(model),
            trials: [false; 3],
            began: now,
        };
        visit.trials = (visit.pauses()).map(|pause| pause.is_some_and(Pause::begin_trial));
        visit
    }

    pub fn endpoint_name(&self) -> Option<&str> {
        self.account.endpoint_name()
    }

    /// The place has answered, if only to say that the request is wrong.
    pub fn note_answer(&mut self) {
        for pause in self.pauses().into_iter().flatten() {
            pause.note_success(self.began);
        }
        self.end_trials();
    }

    pub fn note_fault(&mut self, fault: Fault, model: &str) {
        let (account, began, now) = (&self.account, self.began, Moment::now());
        if fault != Fault::Endpoint {
            account.client.pause.note_success(began);
        }
        match fault {
            Fault::Endpoint => (account.client.pause).note_failure(AFTER_A_FAILURE, began, now),
            Fault::Credential => {
                account.session.iter().for_each(|session| session.forget());
                (account.rejection).note_failure(AFTER_A_REJECTION, began, now);
            }
            Fault::Place { retry_after } => {
                let length = retry_after.map_or(AFTER_A_FAILURE, Length::Exactly);
                (account.make_model_pause(model)).note_failure(length, began, now);
            }
        }
        self.end_trials();
    }

    fn pauses(&self) -> [Option<&Pause>; 3] {
        let (endpoint, credential) = (&self.account.client.pause, &*self.account.rejection);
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

impl Drop for Visit {
    fn drop(&mut self) {
        self.end_trials();
        if let Some(replica) = &self.account.replica {
            replica.in_flight.fetch_sub(1, Relaxed);
        }
    }
}
