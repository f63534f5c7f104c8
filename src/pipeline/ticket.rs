//! A routed request's place within its key's limits. It is taken before routing, so that a key that
//! is over its rate sets no embedder or classifier to work.

use std::mem;
use std::sync::atomic::AtomicBool;

use crate::limits::{Holds, LimitStatus, ReservationRequest, Settlement};
use crate::state::AppState;
use crate::types::UnixMicros;

/// If it is dropped unused, the request was refused, and gets back what it took.
pub struct Ticket {
    pub gateway: &'static AppState,
    pub claim: ReservationRequest<'static>,
    pub readings: Vec<LimitStatus>,
    pub holds: Holds,
    pub granted_at: UnixMicros,
    /// Set once a provider has been called, if only for routing. The request then counts.
    pub is_used: AtomicBool,
}

impl Ticket {
    pub fn redeem(mut self) -> Holds {
        *self.is_used.get_mut() = true;
        mem::take(&mut self.holds)
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let (meters, holds) = (self.gateway.limiter, mem::take(&mut self.holds));
        if !*self.is_used.get_mut() {
            meters.refund(&self.claim, self.granted_at);
        }
        meters.settle(holds, &Settlement::default(), self.granted_at);
    }
}
