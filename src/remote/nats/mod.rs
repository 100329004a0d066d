//! All that is particular to NATS: the connection, and a job's streams, consumer and objects.
//!
//! The client library keeps the connection. JetStream's API is spoken here, because the library's
//! own layer waits for each chunk of an object in turn and leaves a consumer for each download.

mod account;
mod address;
mod broker;
mod consumer;
mod events;
mod free_space;
mod objects;
mod queue;
mod removal;
mod requests;
mod streams;

pub(super) use broker::{Broker, unique};
pub(super) use consumer::ConsumerLimits;
pub(super) use free_space::FreeSpace;
pub(super) use objects::ObjectStore;
pub(super) use queue::{Queue, QueueLimits, QueueState};
pub(super) use requests::{Request, read_publish_ack};
