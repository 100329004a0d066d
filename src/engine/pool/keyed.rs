//! `limit_by`: asking the limits for the items that a worker has claimed, before it has them.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use super::core::{Event, Pool};
use super::state::State;
use crate::engine::limit::{Lapsing, Part};
use crate::engine::scheduler::Span;
use crate::engine::{Chunk, MutexGuard, Permit, Stopped, discard};

enum Answer {
    Granted(Permit),
    Refused(Lapsing),
}

/// Moves the items of `spans` whose keys have a permit into the batch of `slot`, and the others
/// back. The lock is released meanwhile, since keys are the user's code and a limit wakes others.
pub(super) fn fill_batch<'a, T: Send + 'static, U: Send + 'static>(
    pool: &'a Arc<Pool<T, U>>,
    mut state: MutexGuard<'a, State<T, U>>,
    slot: usize,
    spans: &[Span],
    now: Instant,
) -> MutexGuard<'a, State<T, U>> {
    let mut items = Chunk::new();
    items.extend(spans.iter().map(|span| state.queue.take_routed(span.seq)));
    let waits: Vec<_> = spans.iter().map(|span| state.key_waits.remove(&span.key)).collect();
    pool.release(state, now);

    let ask = |((span, item), wait): ((&Span, &T), _)| ask(pool, span, item, wait);
    let answers: Result<Vec<_>, _> = spans.iter().zip(items.iter()).zip(waits).map(ask).collect();

    let mut state = pool.lock();
    let answers = match answers {
        Ok(answers) if !state.scheduler.is_stopped() => answers,
        answers => {
            drop(state);
            discard((answers, items));
            return pool.lock();
        }
    };
    let batch = state.slots[slot].batch.clone();
    let mut batch = batch.lock();
    for (&span, answer) in spans.iter().zip(answers) {
        state.scheduler.key_answered(slot, span, matches!(answer, Answer::Granted(_)));
        match answer {
            Answer::Granted(permit) => {
                batch.push(span, items.pop_front().expect("an item for each span"), Some(permit));
            }
            Answer::Refused(wait) => {
                state.queue.put_back(span, &mut items);
                state.key_waits.insert(span.key, wait);
            }
        }
    }
    drop(batch);
    state
}

fn ask<T: Send + 'static, U: Send + 'static>(
    pool: &Arc<Pool<T, U>>,
    span: &Span,
    item: &T,
    wait: Option<Lapsing>,
) -> Result<Answer, Stopped> {
    let (context, rules) = (&pool.context, &pool.options.rules);
    let make = || context.hook("a limit's key or weight", || Ok(rules.limits.permit_for(item)));
    // A wait that has failed counts as granted. The attempt then meets the same failure.
    let poll = |cx: &mut Context<'_>, permit: &mut Permit| {
        permit.poll(cx, Part::Keyed, rules.clock, rules.timeout).map(drop)
    };
    let mut permit = Permit::default();
    let wait = match wait {
        Some(wait) => wait,
        None => {
            permit = make()?;
            if poll(&mut Context::from_waker(Waker::noop()), &mut permit).is_ready() {
                return Ok(Answer::Granted(permit));
            }
            Lapsing::new(rules.clock).map_err(|error| context.fail(error))?
        }
    };
    let waker = Pool::waker(&Arc::downgrade(pool), Event::KeyReady(span.key));
    Ok(match wait.poll(&mut Context::from_waker(&waker), &mut permit, poll) {
        // The key may have begun to wait for a later item than this, which weighs otherwise.
        Poll::Ready(()) => Answer::Granted(make()?.with_keys_of(permit)),
        Poll::Pending => Answer::Refused(wait),
    })
}
