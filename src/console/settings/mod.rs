//! The Settings page, a file to a tab.

pub mod audit;
pub mod organizations;
pub mod tokens;
