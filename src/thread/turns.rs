//! A worker without state, which any of the threads that its step shares can run for a turn.

use std::task::{Context, Poll};
use std::time::Instant;

use super::hand_off::{HandOff, MakeRunner};
use super::worker::WorkerLoop;
use crate::engine::Stopped;
use crate::engine::pool::{Load, WorkerHandle};
use crate::engine::scheduler::tuning::{CARRY_BELOW, LONGEST_TURN};
use crate::engine::scheduler::{AfterTurn, TurnEnd};
use crate::engine::shared_threads::{SharedWorker, Turn};

const EXITED: TurnEnd = TurnEnd { state: AfterTurn::Exited, worked: false, cheap: false };

/// `step` counts from the first of those that share the threads.
pub(super) fn worker<T: Send + 'static, U: Send + 'static>(
    handle: WorkerHandle<T, U>,
    make_runner: MakeRunner<T, U>,
    step: usize,
) -> SharedWorker {
    let (context, mut new) = (handle.context().clone(), true);
    let mut hand_off = Some(Box::new(HandOff { handle, make_runner }));
    Box::new(move |cx, turn| {
        let run = || {
            let mut worker = WorkerLoop::start(hand_off.take()?, std::mem::take(&mut new))?;
            match take_turn(&mut worker, cx, turn, step == 0) {
                Ok(Some(end)) => {
                    hand_off = worker.suspend();
                    return Some(end);
                }
                exited => worker.finish(exited.map(drop)),
            }
            None
        };
        context.guard(run).ok().flatten().unwrap_or(EXITED)
    })
}

/// Runs batches until there is none or, if they are cheap, until the results are worth carrying
/// on: one batch of the first step, and all that it has led to in the others. `None` means: exit.
fn take_turn<T: Send + 'static, U: Send + 'static>(
    worker: &mut WorkerLoop<T, U>,
    cx: &mut Context<'_>,
    turn: Turn<'_>,
    is_first: bool,
) -> Result<Option<TurnEnd>, Stopped> {
    let mut started: Option<Instant> = None;
    loop {
        let input_ready = turn.carrying && started.is_none();
        let claimed =
            worker.visit(|handle| handle.poll_claim_with(cx, Load::default(), input_ready))?;
        let handle = worker.handle()?;
        let (cheap, now) = (handle.item_time < CARRY_BELOW && turn.is_shared(), handle.claimed);
        match claimed {
            Poll::Ready(true) => worker.run_batch()?,
            Poll::Ready(false) => return Ok(None),
            Poll::Pending => {
                return Ok(Some(TurnEnd {
                    state: AfterTurn::Waits,
                    worked: started.is_some(),
                    cheap,
                }));
            }
        }
        if (now - *started.get_or_insert(now) >= LONGEST_TURN || is_first) && cheap {
            worker.visit(WorkerHandle::pause)?;
            let cheap = worker.handle()?.item_time < CARRY_BELOW;
            return Ok(Some(TurnEnd { state: AfterTurn::Yields, worked: true, cheap }));
        }
    }
}
