//! The forwarder.

pub mod host;
