pub mod explain;
pub mod failover;
pub mod failover_property;
pub mod forwarding;
pub mod provider_faults;
pub mod streams;
pub mod translation_order;
