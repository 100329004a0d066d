//! What the state hooks are told.

/// Tells `on_start` which worker it is setting up.
///
/// ```
/// use pipeln::prelude::*;
///
/// let step = thread::on_start(|worker| format!("{} of {}", worker.index(), worker.count()))
///     .map(|name, _: u32| name.clone());
/// assert_eq!(([7] | step).wait()?, ["0 of 1"]);
/// # Ok::<(), pipeln::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Worker {
    pub(crate) index: usize,
    pub(crate) count: usize,
}

impl Worker {
    /// This worker's number, below [`count`](Self::count). A replacement has the number of the
    /// worker that it replaces.
    pub fn index(&self) -> usize {
        self.index
    }

    /// How many workers the step has; with `autoscale`, how many it may have.
    pub fn count(&self) -> usize {
        self.count
    }
}

/// Tells `on_done` how far the step is.
///
/// ```
/// use pipeln::prelude::*;
///
/// let step = thread::with(0).on_done(|sum, status| {
///     println!("this worker's sum is {sum}");
///     if status.done() {
///         println!("and it was the last one");
///     }
/// });
/// ((1..=100) | step.each(|sum, x: u64| *sum += x).workers(4)).wait()?;
/// # Ok::<(), pipeln::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status {
    pub(crate) active: usize,
    pub(crate) done: bool,
    pub(crate) failed: bool,
}

impl Status {
    /// For a step's only worker.
    pub(crate) const fn last(failed: bool) -> Self {
        Self { active: 0, done: true, failed }
    }

    /// How many other workers of the step have not reached `on_done`.
    pub fn active_workers(&self) -> usize {
        self.active
    }

    /// True at most once a run: for the last worker, when the step ends. Its `on_done` begins
    /// after those of the other workers have ended, so it can merge what they wrote.
    pub fn done(&self) -> bool {
        self.done
    }

    /// Whether the step is ending through an error, a cancellation or a drop, and not because its
    /// input has ended. If so, roll back rather than commit.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let (outcome, told) = std::sync::mpsc::channel();
    /// let store = thread::with(Vec::new())
    ///     .on_done(move |_rows, status| outcome.send(status.failed()).unwrap())
    ///     .try_each(|rows, text: &str| text.parse::<u8>().map(|row| rows.push(row)));
    /// assert!((["1", "x"] | store).wait().is_err());
    /// assert_eq!(told.recv(), Ok(true));
    /// ```
    pub fn failed(&self) -> bool {
        self.failed
    }
}
