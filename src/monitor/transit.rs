//! How long items take from the source to the end.
//!
//! Items carry no time stamps. What is timed is the gap between two curves: the nth item's
//! entering, and the time at which n items are finished. That is each item's own time while order
//! is kept, and has the right mean when it is not.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;

use super::graph::{Graph, Scratch};
use crate::engine::{Mutex, Observer, Throttle, record};

/// With more than this many stamps, they are thinned out.
const MAX_STAMPS: usize = 4096;

pub(super) struct Transit {
    pub(super) graph: Graph,
    /// The source items that were finished before the watching began.
    pub(super) done_before: u64,
    looks: Throttle,
    curves: Mutex<Curves>,
}

#[derive(Default)]
struct Curves {
    entered: u64,
    /// The items up to here have been timed, or had entered before the watching began.
    timed: u64,
    /// How many items had entered at each time.
    stamps: VecDeque<(u64, Instant)>,
    times: Option<Histogram<u64>>,
    scratch: Scratch,
}

impl Transit {
    pub(super) fn watch(graph: Graph) -> Arc<Self> {
        // A look takes longer in a larger graph.
        let interval = Duration::from_micros(100 + 2 * graph.nodes.len() as u64);
        let (done_before, entered) = (graph.done(&mut Scratch::default()), graph.entered());
        let curves = Mutex::new(Curves { entered, timed: entered, ..Curves::default() });
        let this =
            Arc::new(Self { graph, done_before, looks: Throttle::new(interval, 32), curves });
        for node in &this.graph.nodes {
            node.meter.watch();
            node.meter.observe(Arc::downgrade(&this) as Weak<dyn Observer>);
        }
        this
    }

    /// The source items that are finished, and their times in nanoseconds. `last` is when the
    /// pipeline was last seen to run.
    pub(super) fn read(&self, last: Option<Instant>) -> (u64, Option<Histogram<u64>>) {
        let mut curves = self.curves.lock();
        let done = curves.look(&self.graph, last.unwrap_or_else(Instant::now));
        (done, curves.times.clone())
    }
}

impl Observer for Transit {
    fn moved(&self, now: Instant) {
        if self.looks.allows(now) {
            self.curves.lock().look(&self.graph, now);
        }
    }
}

impl Curves {
    fn look(&mut self, graph: &Graph, now: Instant) -> u64 {
        let (done, entered) = (graph.done(&mut self.scratch), graph.entered());
        if entered > self.entered {
            self.entered = entered;
            if self.stamps.len() == MAX_STAMPS {
                let mut keep = true;
                self.stamps.retain(|_| {
                    keep = !keep;
                    keep
                });
            }
            self.stamps.push_back((entered, now));
        }
        while let Some(&(up_to, at)) = self.stamps.front().filter(|_| self.timed < done) {
            let count = up_to.min(done) - self.timed;
            record(&mut self.times, now.saturating_duration_since(at), count);
            self.timed += count;
            self.stamps.pop_front_if(|_| up_to <= done);
        }
        done
    }
}
