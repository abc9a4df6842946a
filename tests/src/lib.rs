//! Drives the whole programs.
