//! The fuzz target `esp`.
#![no_main]

stitch_fuzz::target!("esp");
