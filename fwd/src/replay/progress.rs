//! What a long replay says on standard error meanwhile: a bar on a terminal, and the counts at each period.

use std::io::Write;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

use crate::report::Report;

/// A replay that ends sooner shows no bar.
const QUIET: Duration = Duration::from_millis(500);

pub struct Progress {
    bar: ProgressBar,
    started: Instant,
    shown: bool,
    /// The octets of the passes before this one, and of this one so far.
    read: (u64, u64),
    period: Option<Duration>,
    /// When the counts were last printed, and how many packets had been received.
    printed: (Instant, u64),
}

/// Reads `--stats-period`.
pub fn period(text: &str) -> Result<Duration, String> {
    let period = text.trim_end_matches('s').parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    period.filter(|period| !period.is_zero()).ok_or_else(|| "give a number of seconds, such as 1 or 0.5".into())
}

impl Progress {
    /// For `total` octets. None, or zero, is no known end.
    pub fn new(total: Option<u64>, period: Option<Duration>) -> Self {
        let total = total.filter(|&total| total > 0);
        let template = if total.is_some() {
            "{wide_bar} {bytes}/{total_bytes}, {eta} left"
        } else {
            "{spinner} {bytes}, {elapsed}"
        };
        let style = ProgressStyle::with_template(template).expect("the templates are valid");
        let bar = ProgressBar::with_draw_target(total, ProgressDrawTarget::hidden())
            .with_style(style)
            .with_finish(ProgressFinish::AndClear);
        Self { bar, started: Instant::now(), shown: false, read: (0, 0), period, printed: (Instant::now(), 0) }
    }

    pub fn update(&mut self, position: u64, report: impl FnOnce() -> Report) {
        let now = Instant::now();
        self.read.1 = position;
        self.bar.set_position(self.read.0 + position);
        if !self.shown && now - self.started > QUIET {
            self.shown = true;
            self.bar.set_draw_target(ProgressDrawTarget::stderr());
        }
        if self.period.is_some_and(|period| now - self.printed.0 >= period) {
            let Report { received, forwarded, dropped, .. } = report();
            let (since, before) = std::mem::replace(&mut self.printed, (now, received));
            let rate = (received - before) as f64 / (now - since).as_secs_f64() / 1e6;
            let (at, dropped) = ((now - self.started).as_secs_f64(), dropped.values().sum::<u64>());
            let line =
                format!("{at:7.1} s  received {received}  forwarded {forwarded}  dropped {dropped}  {rate:.2} Mpps");
            self.suspend(|| _ = writeln!(std::io::stderr(), "{line}"));
        }
    }

    pub fn next_pass(&mut self) {
        self.read = (self.read.0 + self.read.1, 0);
    }

    /// Takes the bar away while `print` runs.
    pub fn suspend(&self, print: impl FnOnce()) {
        self.bar.suspend(print);
    }
}
