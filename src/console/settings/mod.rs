//! The Settings page, with one module for each tab.

pub mod audit;
pub mod organizations;
pub mod tokens;
