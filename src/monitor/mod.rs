//! What a pipeline can say of itself. It all comes from the graph of meters.

#[cfg(feature = "progress")]
mod bar;
mod bottleneck;
mod diagram;
mod graph;
mod progress;
#[cfg(feature = "progress")]
mod rate;
mod report;
#[cfg(feature = "progress")]
mod screen;
mod table;
mod text;
mod transit;

use std::fmt;
use std::sync::Arc;

pub(crate) use diagram::chain;
pub use report::{Report, StepReport};
#[cfg(feature = "progress")]
pub use screen::suspend_bars;

use crate::Stage;
use crate::engine::Meter;
use graph::Graph;
use transit::Transit;

/// A handle on a pipeline's statistics, from [`Stage::monitor`].
///
/// It can be cloned and sent to other threads, and keeps nothing of the pipeline alive.
///
/// ```
/// use pipeln::prelude::*;
///
/// let stage = (0..100) | thread::filter(|x: &u32| x % 10 == 0).name("round");
/// let monitor = stage.monitor();
/// stage.wait()?;
///
/// let report = monitor.report();
/// assert_eq!((report.steps()[0].items_in(), report.steps()[0].items_out()), (100, 10));
/// println!("{report}");
/// # Ok::<(), pipeln::Error>(())
/// ```
#[derive(Clone)]
pub struct Monitor(Arc<Transit>);

impl Monitor {
    /// Watches the pipeline whose last node is `end`.
    pub(crate) fn of(end: &Arc<Meter>) -> Self {
        Self(Transit::watch(Graph::new(end)))
    }

    /// The statistics up to now. It may be called before, during and after the run.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let stage = (0..3) | sync::map(|x: u32| x);
    /// let monitor = stage.monitor();
    /// assert_eq!(monitor.report().steps()[0].items_out(), 0);
    /// stage.wait()?;
    /// assert_eq!(monitor.report().steps()[0].items_out(), 3);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn report(&self) -> Report {
        Report::new(&self.0)
    }
}

impl fmt::Debug for Monitor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Monitor({})", chain(self.0.graph.end()))
    }
}

impl<T> Stage<T> {
    /// Starts keeping time, and gives a handle for [reports](Report).
    ///
    /// The reports cover the sources and steps that the stage has now; steps that are attached
    /// later count as its reader. On a stage that has started, counts are still exact, times run
    /// from this call, and those of the source, the reader and `flow` steps are not measured.
    ///
    /// ```
    /// use pipeln::prelude::*;
    /// use std::time::Duration;
    ///
    /// let nap = |_: u32| std::thread::sleep(Duration::from_millis(10));
    /// let stage = (0..20) | thread::map(|x: u32| x + 1) | thread::each(nap).name("nap");
    /// let monitor = stage.monitor();
    /// stage.wait()?;
    /// assert_eq!(monitor.report().bottleneck().map(|step| step.name()), Some("nap"));
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn monitor(&self) -> Monitor {
        Monitor::of(self.meter())
    }

    /// The pipeline as a [Mermaid](https://mermaid.js.org) flowchart, with each step's kind and
    /// worker count. It starts nothing.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let stage = (0..10) | thread::map(|x: u32| x * 2).workers(4).name("double");
    /// assert!(stage.diagram().contains(r#"["double<br/>thread::map, 4 workers"]"#));
    /// ```
    pub fn diagram(&self) -> String {
        diagram::mermaid(&Graph::new(self.meter()))
    }
}
