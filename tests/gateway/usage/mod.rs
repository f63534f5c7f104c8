pub mod alerts;
pub mod durability;
pub mod prices;
pub mod summaries;
