//! The prober's parts, each by itself. `tests/edge` joins them.

mod bfd;
mod mailbox;
mod measures;
mod stun;
