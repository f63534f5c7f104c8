//! Sends a request that has its reservation on, and relays the answer.

use super::Outcome;
use super::reserve::Reserved;

pub async fn dispatch(request: Reserved) -> Outcome {
    let Reserved {
        inquiry,
        reservation,
        ..
    } = request;
    if let Some(max_chars) = inquiry.view.config.logging.message_preview {
        (inquiry.record).log_messages(inquiry.sent.payload.bytes(), max_chars);
    }
    Ok(inquiry.dispatch(reservation).await)
}
