//! The fuzz target `bgp`.
#![no_main]

stitch_fuzz::target!("bgp");
