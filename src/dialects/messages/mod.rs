//! Anthropic's Messages API.

mod passing;
pub mod read_answer;
pub mod read_request;
pub mod write_answer;
pub mod write_request;

pub use passing::{CLUES, TEXT_MEMBERS, read_event, read_usage};
