//! The fuzz target `fragments`.
#![no_main]

stitch_fuzz::target!("fragments");
