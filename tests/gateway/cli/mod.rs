pub mod commands;
pub mod key_commands;
pub mod routes_eval;
