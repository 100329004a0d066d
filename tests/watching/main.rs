//! Reports, progress, diagrams, tracing and `autoscale`.

#[path = "../common/mod.rs"]
mod common;

mod bars;
mod bottleneck;
mod diagram;
mod events;
mod progress;
mod shapes;
mod table;

use std::time::Duration;

use common::{all_kinds, suite, worker_kinds};
use pipeln::{Report, Stage, StepReport};

all_kinds!(kinds, "kinds.rs");
worker_kinds!(autoscale, "autoscale.rs");

/// Reads the stage to its end, and gives the report.
fn report_of<T: Send + 'static>(stage: Stage<T>) -> Report {
    let monitor = stage.monitor();
    stage.wait().unwrap();
    monitor.report()
}

#[track_caller]
fn step<'a>(report: &'a Report, name: &str) -> &'a StepReport {
    let step = report.steps().iter().find(|step| step.name() == name);
    step.unwrap_or_else(|| panic!("no step `{name}` in\n{report}"))
}

#[track_caller]
fn assert_limit(report: &Report, step: Option<&str>, words: &str) {
    assert_eq!(report.bottleneck().map(StepReport::name), step, "\n{report}");
    // Much of the advice goes by the threads' CPU time, which is not read on Windows.
    assert!(cfg!(windows) || report.advice().contains(words), "no \"{words}\" in\n{report}");
}

/// Computes for about this long on an idle core, and for longer on a busy one.
fn compute(time: Duration) {
    #[cfg(unix)]
    let used = || {
        Duration::try_from(rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime))
            .unwrap()
    };
    // Windows counts a thread's time in ticks of 16 ms.
    #[cfg(not(unix))]
    let used = std::time::Instant::now;
    let until = used() + time;
    while used() < until {}
}
