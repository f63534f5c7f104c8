//! Google's Gemini API, which Vertex AI speaks too.

pub mod embeddings;
pub mod read_response;
pub mod write_request;
