//! Decodes the frames of AWS's binary event stream.

use aws_smithy_eventstream::frame::read_message_from;
use bytes::Bytes;

use crate::protocols::MAX_EVENT_BYTES;
use crate::protocols::neutral::DecodeError;

/// An empty frame has two lengths and two checksums.
const MIN_FRAME_BYTES: usize = 16;
const DAMAGED: DecodeError = DecodeError::Malformed("sent a damaged event");

pub struct AwsFrame {
    pub name: String,
    pub payload: Bytes,
}

/// Returns the length of the first frame in `pending`, once it is complete.
pub fn length(pending: &[u8]) -> Result<Option<usize>, DecodeError> {
    match pending
        .first_chunk()
        .map(|it| u32::from_be_bytes(*it) as usize)
    {
        Some(length) if !(MIN_FRAME_BYTES..=MAX_EVENT_BYTES).contains(&length) => Err(DAMAGED),
        length => Ok(length.filter(|length| *length <= pending.len())),
    }
}

/// Decodes one frame. An exception frame becomes an error.
pub fn read(frame: &[u8]) -> Result<AwsFrame, DecodeError> {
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
        return Ok(AwsFrame { name, payload });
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
