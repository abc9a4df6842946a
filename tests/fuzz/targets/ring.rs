//! The fuzz target `ring`.
#![no_main]

stitch_fuzz::target!("ring");
