//! The gateway as its users meet it: the real binary, through real sockets.

#[path = "../support/mod.rs"]
mod support;

mod admin_access;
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
mod model_credentials;
mod model_list;
mod probes;
mod provider_faults;
mod provider_keys;
mod reload;
mod resolution;
mod routes;
mod shutdown;
mod store;
mod store_formats;
mod stored_traffic;
mod streams;
