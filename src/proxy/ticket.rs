//! A routed request's place within its key's limits. It is taken before routing, so that a key that
//! is over its rate sets no embedder or classifier to work.

use std::mem;
use std::sync::atomic::AtomicBool;

use crate::gateway::Gateway;
use crate::limits::{Claim, Holds, Meters, Reading, Settlement};
use crate::moment::Moment;

/// If it is dropped unused, the request was refused, and gets back what it took.
pub struct Ticket {
    pub gateway: &'static Gateway,
    pub claim: Claim<'static>,
    pub readings: Vec<Reading>,
    pub holds: Holds,
    pub granted_at: Moment,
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
        let (meters, holds) = (self.gateway, mem::take(&mut self.holds));
        if !*self.is_used.get_mut() {
            meters.refund(&self.claim, self.granted_at);
        }
        meters.settle(holds, &Settlement::default(), self.granted_at);
    }
}
