//! Amazon Bedrock's Converse API.

pub mod frames;
pub mod read_response;
pub mod write_request;
