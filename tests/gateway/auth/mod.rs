pub mod allowlists;
pub mod authentication;
pub mod verify_key;
