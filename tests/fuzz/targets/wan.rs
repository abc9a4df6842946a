//! The fuzz target `wan`.
#![no_main]

stitch_fuzz::target!("wan");
