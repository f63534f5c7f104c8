//! Takes what the request needs from every limit and budget that applies, all or none.

use super::authorize::Authorized;
use super::observe::refuse_with_notices;
use super::{Next, Outcome};
use crate::pipeline::{Inquiry, Reservation};

pub struct Reserved {
    pub inquiry: Box<Inquiry>,
    pub reservation: Box<Reservation>,
    _sealed: (),
}

pub async fn reserve(request: Authorized, next: impl Next<Reserved>) -> Outcome {
    let Authorized {
        mut inquiry,
        permit,
        ..
    } = request;
    // Boxed, so that a request does not carry room for it while it waits for its answer.
    match Box::pin(inquiry.reserve(permit)).await {
        Ok(reservation) => {
            let reserved = Reserved {
                inquiry,
                reservation,
                _sealed: (),
            };
            next.run(reserved).await
        }
        Err(error) => Ok(refuse_with_notices(inquiry, &error)),
    }
}
