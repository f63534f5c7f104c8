pub mod errors;
pub mod files;
pub mod routing;
