//! Google's Gemini API, which Vertex AI speaks too.

pub mod embeddings;
pub mod read_answer;
pub mod write_request;
