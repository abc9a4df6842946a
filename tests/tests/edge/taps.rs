//! `trace` and `capture` on edges.
