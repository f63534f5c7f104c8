//! OpenAI's Responses API.

mod passing;
pub mod read_request;
pub mod read_response;
pub mod write_request;
pub mod write_response;

pub use passing::{CLUES, TEXT_MEMBERS, read_event};
