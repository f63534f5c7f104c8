pub mod access;
pub mod forms;
pub mod pages;
