//! `explain` on a gateway.
