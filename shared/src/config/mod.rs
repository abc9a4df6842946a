//! A node's TOML file, which both programs read.

mod model;

pub use model::*;
