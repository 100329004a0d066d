//! An async worker that runs many items at once, for a step without state.
//!
//! A task and a visit to the pool for each waiting item would cost ten times what polling it does.
//! So there is one worker for each of the runtime's threads, with its share of `workers`. It polls
//! each new item once, keeps those that have to wait in a [`Set`](set::Set), and visits the pool
//! once a round.
//!
//! An item that blocks or computes would hold up its neighbours. So the worker's state is shared,
//! and when a poll is overdue, a new task takes over from the one that is stuck.

mod cell;
mod runner;
mod set;
mod worker;

pub(super) use cell::cells;
pub(super) use runner::serve;
