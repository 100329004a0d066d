//! `tracing` events that are made in a worker.

use std::sync::{Arc, Mutex};

use pipeln::Step;
use pipeln::prelude::*;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::alone::alone;
use crate::common::processes::die;
use crate::common::*;

#[derive(Clone, Default)]
struct Text(Arc<Mutex<Vec<u8>>>);

impl std::io::Write for Text {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

impl Text {
    /// Becomes the process's subscriber, for `INFO` and above under the target `job`.
    fn subscribe() -> Self {
        let text = Self::default();
        let theirs = text.clone();
        let layer = tracing_subscriber::fmt::layer()
            .with_ansi(false)
            .without_time()
            .with_writer(move || theirs.clone());
        let filter = Targets::new().with_target("job", Level::INFO);
        tracing::subscriber::set_global_default(
            tracing_subscriber::registry().with(layer).with(filter),
        )
        .unwrap();
        text
    }

    fn lines(&self) -> Vec<String> {
        String::from_utf8_lossy(&self.0.lock().unwrap())
            .lines()
            .map(|line| line.trim().into())
            .collect()
    }
}

/// Some are longer than the memory that they pass through.
fn length(x: usize) -> usize {
    if x.is_multiple_of(50) { x * x } else { x }
}

fn log_in_a_span(x: u32) {
    tracing::info_span!(target: "job", "item", x).in_scope(|| tracing::warn!(target: "job", "own"));
}

watched! {
    fn the_programs_subscriber_gets_them_with_target_level_fields_and_step() {
        alone(|| {
            let text = Text::subscribe();
            let step = process::each(|x: i32| {
                tracing::warn!(target: "job", x, ok = true, rate = 0.5, name = "a", list = ?[1], "item {x} is odd");
                tracing::info!(target: "job", step = 7u64);
                tracing::debug!(target: "job", "too verbose");
                tracing::error!(target: "other", "not wanted");
            });
            ([-1] | step.name("train")).wait().unwrap();
            let warning = r#"WARN job: item -1 is odd x=-1 ok=true rate=0.5 name="a" list=[1] step="train""#;
            assert_eq!(text.lines(), [warning, r#"INFO job: step=7 pipeln.step="train""#]);
        });
    }

    fn each_arrives_whole_and_before_its_result_or_the_crash() {
        alone(|| {
            let text = Text::subscribe();
            let step = process::map(|x: usize| {
                tracing::warn!(target: "job", "{x} {}", "~".repeat(length(x)));
                if x == 399 { die() } else { x }
            });
            for x in ((0..400) | step.skip_errors()).into_iter().map(Result::unwrap).step_by(40) {
                assert!(text.lines().len() > x);
            }
            assert!(text.lines().iter().map(|line| line.matches('~').count()).eq((0..400).map(length)));
        });
    }

    fn another_thread_of_the_worker_does_not_silence_a_callsite() {
        alone(|| {
            let text = Text::subscribe();
            let step = process::each(|x: u32| {
                std::thread::spawn(move || log_in_a_span(x)).join().unwrap();
                log_in_a_span(x);
            });
            ([1] | step.name("both")).wait().unwrap();
            assert_eq!(text.lines(), [r#"WARN job: own step="both""#]);
        });
    }

    fn a_worker_that_sets_up_a_subscriber_has_it_at_once() {
        alone(|| {
            let parents = Text::subscribe();
            let in_hook = process::on_start(|_| Text::subscribe()).map(|own, x: u32| {
                log_in_a_span(x);
                own.lines()
            });
            let in_item = process::map(|x: u32| {
                tracing::warn!(target: "job", "before");
                let own = Text::subscribe();
                log_in_a_span(x);
                own.lines()
            });
            for step in [in_hook.boxed(), in_item.name("late").boxed()] as [Step<_, _>; 2] {
                assert_eq!(([3] | step).wait().unwrap(), [["WARN item{x=3}: job: own"]]);
            }
            assert_eq!(parents.lines(), [r#"WARN job: before step="late""#]);
        });
    }
}
