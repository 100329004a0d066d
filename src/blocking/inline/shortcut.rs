//! One result without a pull, for a reader that may only have one item run for each read.
//!
//! Whatever needs more care gives `None`, and the pull that follows deals with it.

use super::{Phase, Running};
use crate::Error;
use crate::blocking::{Runner, RunnerCell};
use crate::engine::{BoxPull, Chunk, Meter, catch};

/// A step that gives nothing for more items in a row than this is better served in bulk.
const MAX_BARREN: usize = 8;

impl<T, U, H: RunnerCell<T, U>> Running<T, U, H> {
    #[inline]
    pub(super) fn next_single(&mut self) -> Option<U> {
        let runner = self.runner.as_mut()?.get().ok()?;
        let meter = &*self.context.meter;
        for _ in 0..MAX_BARREN {
            if self.sampler.is_next_due() {
                return None;
            }
            let item = item_at_hand(&mut self.input, &mut self.upstream, meter)?;
            self.sampler.pass(1);
            match catch(|| runner.begin(item)).flatten() {
                Ok(result) => {
                    self.seq += 1;
                    meter.finished.add(1);
                    if result.is_some() {
                        meter.items_out.add(1);
                        return result;
                    }
                }
                Err(error) => return self.failed(error),
            }
        }
        None
    }

    /// A stop that follows from the failure is seen by the caller, in its scope.
    #[cold]
    fn failed(&mut self, error: Error) -> Option<U> {
        let _ = self.judge(Err(error));
        None
    }

    /// For a `flat_map` that has no rules to keep and is not timed.
    #[inline(never)]
    pub(super) fn next_flat(&mut self) -> Option<U> {
        if self.runner.is_none() || !self.rules.are_plain() || self.marks.is_some() || self.sampled
        {
            return None;
        }
        for _ in 0..MAX_BARREN {
            if matches!(self.phase, Phase::Between) && !self.sampler.is_next_due() {
                let item = item_at_hand(&mut self.input, &mut self.upstream, &self.context.meter)?;
                self.sampler.pass(1);
                self.phase = Phase::Giving;
                if let Err(error) = self.call(|runner| runner.begin(item)) {
                    return self.failed(error);
                }
            }
            if !matches!(self.phase, Phase::Giving) {
                break;
            }
            match self.call(|runner| runner.next()) {
                Ok(None) => self.judge(Ok(())).ok()?,
                Ok(result) => {
                    self.attempt.gave = true;
                    self.context.meter.items_out.add(1);
                    return result;
                }
                Err(error) => return self.failed(error),
            }
        }
        None
    }
}

#[inline]
fn item_at_hand<T>(
    input: &mut Chunk<T>,
    upstream: &mut Option<BoxPull<T>>,
    meter: &Meter,
) -> Option<T> {
    input.pop_front().or_else(|| upstream.as_mut()?.next_now().inspect(|_| meter.items_in.add(1)))
}
