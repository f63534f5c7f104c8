pub mod clouds;
pub mod echo;
pub mod endpoints;
pub mod named_models;
pub mod probes;
pub mod reload;
pub mod resolution;
pub mod stored_traffic;
