//! One binary between a team's programs and its LLM providers.
//!
//! The product is the command line, the HTTP API and the config file: this is not a library.
//! `docs/architecture.md` is the map, and `server/stack.rs` is the place to start reading.

mod admin;
mod cli;
mod config;
mod console;
mod crypto;
mod dialects;
mod endpoint;
mod error;
mod gateway;
mod glob;
mod json;
mod keys;
mod limits;
mod model_pattern;
mod moment;
mod money;
mod payload;
mod providers;
mod proxy;
mod routing;
mod secret;
mod server;
mod store;
mod sync;
mod telemetry;
mod tenancy;
#[cfg(test)]
mod testing;
mod text_serde;
mod upstream;
mod usage;

#[doc(hidden)]
pub use cli::main;

use text_serde::serde_as_text;
