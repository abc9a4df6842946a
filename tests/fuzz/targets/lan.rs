//! The fuzz target `lan`.
#![no_main]

stitch_fuzz::target!("lan");
