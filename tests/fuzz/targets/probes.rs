//! The fuzz target `probes`.
#![no_main]

stitch_fuzz::target!("probes");
