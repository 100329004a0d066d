//! The NATS headers by which each side says which forms it reads. The first release sends none,
//! and ignores them.

use std::time::Duration;

use async_nats::{HeaderMap, Message};

use super::message::nanos;

const ITEM_TIME: &str = "Pipeln-Item-Nanos";
const PARTS: &str = "Pipeln-Parts";

/// The most bytes that either takes of a message.
pub(crate) const MAX_HEADERS: usize = 64;

/// On a report: the worker reads batches, and an item has lately taken it this long.
pub(crate) fn with_item_time(time: Duration) -> HeaderMap {
    one(ITEM_TIME, nanos(time))
}

pub(crate) fn item_time(report: &Message) -> Option<Duration> {
    report.headers.as_ref()?.get(ITEM_TIME)?.as_str().parse().ok().map(Duration::from_nanos)
}

/// On an answer: the pipeline reads parts.
pub(crate) fn with_parts() -> HeaderMap {
    one(PARTS, 1)
}

pub(crate) fn takes_parts(answer: &Message) -> bool {
    answer.headers.as_ref().is_some_and(|headers| headers.get(PARTS).is_some())
}

fn one(name: &'static str, value: u64) -> HeaderMap {
    let mut headers = HeaderMap::new();
    headers.insert(name, value.to_string());
    headers
}
