//! The gateway as its users meet it: the real binary, through real sockets.

#[path = "../support/mod.rs"]
mod support;

mod api;
mod auth;
mod cli;
mod config;
mod console;
mod docs;
mod limits;
mod pipeline;
mod protocols;
mod providers;
mod request_body;
mod routing;
mod server;
mod store;
mod telemetry;
mod usage;
