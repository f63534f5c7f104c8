//! The gateway as its users meet it: the real binary, through real sockets.

#[path = "../support/mod.rs"]
mod support;

mod admin_access;
mod alerts;
mod allowlists;
mod authentication;
mod bodies;
mod budgets;
mod commands;
mod config_errors;
mod config_files;
mod connections;
mod crowds;
mod docs;
mod echo;
mod forwarding;
mod key_commands;
mod logs;
mod metrics;
mod model_credentials;
mod model_list;
mod periods;
mod prices;
mod probes;
mod provider_faults;
mod provider_keys;
mod rate_limits;
mod reload;
mod resolution;
mod routes;
mod shutdown;
mod stated_limits;
mod store;
mod store_formats;
mod stored_traffic;
mod streams;
mod usage_durability;
mod usage_reports;
mod verify_key;
mod virtual_keys;
