//! OpenAI's chat completions, as its many imitators speak them too.

mod passing;
pub mod read_request;
pub mod read_response;
pub mod write_request;
pub mod write_response;

pub use passing::{CLUES, TEXT_MEMBERS, read_event, read_member_usage, read_usage};
