//! Amazon Bedrock's Converse API.

pub mod frames;
pub mod read_answer;
pub mod write_request;
