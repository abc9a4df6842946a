//! The fuzz target `gre`.
#![no_main]

stitch_fuzz::target!("gre");
