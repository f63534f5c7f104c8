pub mod formats;
pub mod lifecycle;
