//! The fuzz target `gateway`.
#![no_main]

stitch_fuzz::target!("gateway");
