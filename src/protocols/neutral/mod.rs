//! The form that every translation passes through, so that a dialect need know no other.

mod fitting;
mod hints;
mod media;
mod request;
mod response;
mod response_builder;
pub mod schema;
mod signature;

pub use fitting::{IdRule, ToolName, ToolNames};
pub use hints::Hints;
pub use media::{Media, MediaKind, Source};
pub use request::{
    Arguments, Block, Content, Effort, Message, OutputFormat, Reasoning, Request, Role, Tool,
    ToolChoice, cannot_carry,
};
pub use response::{DecodeError, Event, FinishReason, Kind, Piece, Response, ToolCall, Writer};
pub use response_builder::{Reader, ResponseBuilder};
pub use signature::ReasoningSignature;
