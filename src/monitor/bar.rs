//! `progress_bar`.

use std::fmt::Write;
use std::io::IsTerminal;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use indicatif::{HumanDuration, ProgressBar, ProgressDrawTarget, ProgressState, ProgressStyle};

use super::progress::Tick;
use super::rate::Rate;
use super::screen::Shown;
use super::text::amount;
use crate::Stage;

impl<T: Send + 'static> Stage<T> {
    /// Shows [the progress](Self::on_progress) on standard error: a bar with count, rate and time
    /// left, or a spinner if the source's size is unknown. Needs the feature `progress`.
    ///
    /// It does nothing if standard error is not a terminal. The bars of several stages stand one
    /// below the other; print above them with [`suspend_bars`](crate::suspend_bars). Items that a
    /// checkpoint had stored count as done, but not toward the rate at which the others run.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let squares = ((0..1000) | thread::map(|x: u64| x * x)).progress_bar().wait()?;
    /// assert_eq!(squares.len(), 1000);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn progress_bar(self) -> Self {
        if !std::io::stderr().is_terminal() {
            return self;
        }
        let (mut shown, mut rate, latest) = (None, Rate::default(), Arc::new(AtomicU64::new(0)));
        self.on_tick(move |Tick { done, total, stored, began, .. }| {
            let bar = shown.get_or_insert_with(|| {
                rate.update(began, 0, None);
                Shown::new(new_bar(total, latest.clone()).with_elapsed(began.elapsed()))
            });
            latest.store(rate.update(Instant::now(), done, stored).to_bits(), Relaxed);
            bar.update(done);
        })
    }
}

/// `rate` holds the bits of an `f64`.
fn new_bar(total: Option<u64>, rate: Arc<AtomicU64>) -> ProgressBar {
    let template = match total {
        Some(_) => "{wide_bar} {human_pos}/{human_len}  {rate}/s  {left} left",
        None => "{spinner} {human_pos}  {rate}/s  {elapsed}",
    };
    let rate = move || f64::from_bits(rate.load(Relaxed));
    let for_left = rate.clone();
    let show_left = move |state: &ProgressState, out: &mut dyn Write| {
        let items = state.len().unwrap_or(0).saturating_sub(state.pos());
        let seconds = if items == 0 { 0.0 } else { items as f64 / for_left() };
        let _ = match Duration::try_from_secs_f64(seconds) {
            Ok(left) => write!(out, "{:#}", HumanDuration(left)),
            Err(_) => out.write_str("?"),
        };
    };
    let show_rate = move |_: &ProgressState, out: &mut dyn Write| {
        let _ = out.write_str(&amount(rate()));
    };
    let style = ProgressStyle::with_template(template).expect("the templates are valid");
    ProgressBar::with_draw_target(total, ProgressDrawTarget::hidden())
        .with_style(style.with_key("rate", show_rate).with_key("left", show_left))
}
