//! The forwarder.

pub mod capture;
pub mod host;
