//! The gateway as its users meet it: the real binary, through real sockets.

#[path = "../support/mod.rs"]
mod support;

mod allowlists;
mod authentication;
mod bodies;
mod commands;
mod config_errors;
mod config_files;
mod connections;
mod docs;
mod echo;
mod forwarding;
mod limits;
mod logs;
mod metrics;
mod model_list;
mod provider_faults;
mod reload;
mod resolution;
mod routes;
mod shutdown;
mod streams;
