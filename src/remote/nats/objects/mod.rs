//! Bodies that are too large for a message travel through the job's object store.
//!
//! An object is laid out as NATS clients expect: its chunks on one subject, and then its
//! description on another. The description also lists the chunks' numbers in the stream, so that
//! all can be asked for at once, with no consumer. Whoever stores an object removes it.

mod bucket;
mod reader;
mod store;

pub(crate) use store::ObjectStore;
