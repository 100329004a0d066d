//! The engine's decisions. Nothing here has an item, a lock, a waker or a clock.
//!
//! Time is an argument, and a deadline is a result. So the simulator can drive the very code that
//! a pool does, with a virtual clock, and replay a failure from its seed.

mod autoscale;
mod budget;
mod config;
mod dispatch;
mod holdings;
mod keys;
mod messages;
mod pool;
mod rate;
mod reorder;
#[cfg(all(test, not(pipeln_loom)))]
mod simulator;
mod slowdown;
pub(crate) mod tuning;
mod window;
mod workers;

pub(crate) use autoscale::{Autoscale, Round};
pub(crate) use budget::Budget;
pub(crate) use config::KindConfig;
pub(super) use config::{Config, Routing};
pub(super) use dispatch::Span;
pub(crate) use holdings::Output;
pub(super) use messages::{Action, Claim, CreditRequest};
pub(crate) use messages::{Credit, Flow, Load, LoanEnd, LoanRequest};
pub(super) use pool::{Offer, Scheduler, earliest_tick};
pub(super) use rate::{Rate, RateLog};
pub(crate) use reorder::Reorder;
pub(crate) use window::{Window, fit};
