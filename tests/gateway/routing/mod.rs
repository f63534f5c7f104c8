pub mod layers;
pub mod rules;
