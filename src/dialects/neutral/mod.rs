//! The form that every translation passes through, so that a dialect need know no other.

mod answer;
mod fitting;
mod hints;
mod media;
mod request;
pub mod schema;
mod seal;
mod sink;

pub use answer::{Answer, Event, Finish, Kind, Piece, ToolCall, Trouble, Writer};
pub use fitting::{IdRule, ToolName, ToolNames};
pub use hints::Hints;
pub use media::{Media, MediaKind, Source};
pub use request::{
    Arguments, Block, Content, Effort, Message, OutputFormat, Reasoning, Request, Role, Tool,
    ToolChoice, cannot_carry,
};
pub use seal::Seal;
pub use sink::{Reader, Sink};
