//! Warnings that others can cause at will, at a rate that cannot fill a disk. Counters keep the full tally.

use std::fmt;
use std::time::{Duration, Instant};

const WINDOW: Duration = Duration::from_secs(10);
const LINES_PER_WINDOW: u64 = 20;

#[derive(Default)]
pub struct Throttle {
    window_start: Option<Instant>,
    in_window: u64,
}

impl Throttle {
    pub fn warn(&mut self, text: fmt::Arguments<'_>) {
        let now = Instant::now();
        if self.window_start.is_none_or(|start| now - start >= WINDOW) {
            *self = Self { window_start: Some(now), in_window: 0 };
        }
        self.in_window += 1;
        match self.in_window {
            ..LINES_PER_WINDOW => tracing::warn!("{text}"),
            LINES_PER_WINDOW => tracing::warn!("{text} (more like this are not logged for up to {WINDOW:?})"),
            _ => {}
        }
    }
}
