//! AWS's binary event stream.

use aws_smithy_eventstream::frame::read_message_from;
use bytes::Bytes;

use crate::protocols::MAX_EVENT_BYTES;
use crate::protocols::neutral::DecodeError;

/// Two lengths and two checksums.
const LEAST_BYTES: usize = 16;
const DAMAGED: DecodeError = DecodeError::Malformed("sent a damaged event");

pub struct Frame {
    pub name: String,
    pub payload: Bytes,
}

/// The length of the frame that `pending` starts with, once it is whole.
pub fn length(pending: &[u8]) -> Result<Option<usize>, DecodeError> {
    match pending
        .first_chunk()
        .map(|it| u32::from_be_bytes(*it) as usize)
    {
        Some(length) if !(LEAST_BYTES..=MAX_EVENT_BYTES).contains(&length) => Err(DAMAGED),
        length => Ok(length.filter(|length| *length <= pending.len())),
    }
}

/// An exception is an error.
pub fn read(frame: &[u8]) -> Result<Frame, DecodeError> {
    let message = read_message_from(frame).or(Err(DAMAGED))?;
    let header = |name: &str| {
        let header = message
            .headers()
            .iter()
            .find(|it| it.name().as_str() == name)?;
        Some(header.value().as_string().ok()?.as_str())
    };
    let payload = message.payload().clone();
    let Some(kind) = header(":exception-type").or(header(":error-code")) else {
        let name = header(":event-type").ok_or(DAMAGED)?.to_owned();
        return Ok(Frame { name, payload });
    };
    let status = match kind.to_ascii_lowercase().as_str() {
        "throttlingexception" => 429,
        "validationexception" => 400,
        "serviceunavailableexception" => 503,
        _ => 502,
    };
    Err(DecodeError::Reported {
        error: header(":error-message")
            .map_or(String::from_utf8_lossy(&payload), Into::into)
            .into_owned(),
        status: Some(status),
    })
}
