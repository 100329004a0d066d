//! The lines at the foot of the terminal, which the bars of all stages share.

use std::io::Write;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

use indicatif::{MultiProgress, ProgressBar, ProgressDrawTarget};

#[derive(Default)]
struct Screen {
    lines: MultiProgress,
    bars: Vec<(u64, ProgressBar)>,
    next_id: u64,
    /// How many calls of [`suspend_bars`] are under way.
    suspended: usize,
}

fn screen() -> MutexGuard<'static, Screen> {
    static SCREEN: LazyLock<Mutex<Screen>> = LazyLock::new(Mutex::default);
    SCREEN.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Screen {
    fn clear(&self) {
        if !self.bars.is_empty() {
            // A terminal that has gone needs no clearing.
            let _ = self.lines.clear();
        }
    }

    fn draw(&self) {
        if let Some((_, bar)) = self.bars.first().filter(|_| self.suspended == 0) {
            bar.force_draw();
        }
    }
}

/// Runs `f` with the [progress bars](crate::Stage::progress_bar) hidden, so that the lines that it
/// prints stand above them. Needs the feature `progress`.
///
/// It may be called from any thread, and inside itself. It holds no lock while `f` runs, and costs
/// next to nothing when no bar is shown.
///
/// ```
/// use pipeln::prelude::*;
///
/// for square in ((0..3) | thread::map(|x: u32| x * x)).progress_bar() {
///     let square = square?;
///     pipeln::suspend_bars(|| println!("{square}"));
/// }
/// # Ok::<(), pipeln::Error>(())
/// ```
pub fn suspend_bars<R>(f: impl FnOnce() -> R) -> R {
    /// Brings the bars back, also after a panic.
    struct Resume;

    impl Drop for Resume {
        fn drop(&mut self) {
            let mut screen = screen();
            screen.suspended -= 1;
            screen.draw();
        }
    }

    let mut screen = screen();
    screen.suspended += 1;
    if screen.suspended == 1 {
        screen.clear();
    }
    drop(screen);
    let _resume = Resume;
    f()
}

/// A bar's place on the screen. When it is dropped, the bar stays as a line above the others.
pub(super) struct Shown {
    id: u64,
    bar: ProgressBar,
    /// The last update, if it came while the bars were hidden.
    missed: Option<u64>,
}

impl Shown {
    pub(super) fn new(bar: ProgressBar) -> Self {
        let mut screen = screen();
        let (id, bar) = (screen.next_id, screen.lines.add(bar));
        screen.next_id += 1;
        screen.bars.push((id, bar.clone()));
        Self { id, bar, missed: None }
    }

    pub(super) fn update(&mut self, done: u64) {
        let screen = screen();
        self.missed = (screen.suspended > 0).then_some(done);
        if self.missed.is_none() {
            self.bar.update(|state| state.set_pos(done));
        }
    }
}

impl Drop for Shown {
    fn drop(&mut self) {
        let mut screen = screen();
        screen.lines.remove(&self.bar);
        screen.clear();
        screen.bars.retain(|(id, _)| *id != self.id);
        if let Some(done) = self.missed {
            self.bar.set_position(done);
        }
        self.bar.set_draw_target(ProgressDrawTarget::stderr());
        self.bar.abandon();
        if !self.bar.is_hidden() {
            // The cursor is at the end of the bar's line.
            let _ = std::io::stderr().write_all(b"\n");
        }
        screen.draw();
    }
}
