//! Bodies that are too large for a message travel through the job's object store.
//!
//! Whoever stores an object removes it. What is left after a death expires.

use std::time::Duration;

use async_nats::jetstream::object_store::{self, GetErrorKind, ObjectMetadata, ObjectStore};
use bytes::Bytes;
use tokio::io::AsyncReadExt;

use super::broker::unique;
use super::queue::{EXPIRY, Queue};
use super::wire::{HEADER, MAX_BODY};
use crate::Result;

const CHUNK: usize = 128 << 10;
/// A download that gives nothing for this long has lost its consumer.
const STALLED: Duration = Duration::from_secs(10);

impl Queue {
    pub(super) fn fits(&self, body: usize) -> bool {
        HEADER + body <= self.client().max_payload()
    }

    async fn objects(&self) -> Result<ObjectStore> {
        if let Ok(store) = self.jetstream.get_object_store(self.name()).await {
            return Ok(store);
        }
        let config =
            object_store::Config { bucket: self.name(), max_age: EXPIRY, ..Default::default() };
        let made = self.jetstream.create_object_store(config).await;
        made.map_err(|why| self.error("make the job's object store", why))
    }

    /// Stores `body`, and gives its name.
    pub(super) async fn upload(&self, body: &[u8]) -> Result<String> {
        let name = format!("{:016x}", unique());
        let chunk_size = Some(CHUNK.min(self.client().max_payload() / 2));
        let about = ObjectMetadata { name: name.clone(), chunk_size, ..Default::default() };
        let stored = self.objects().await?.put(about, &mut &*body).await;
        stored.map(|_| name).map_err(|why| self.error("store a large item", why))
    }

    /// Gives `None` if there is no such object, or it cannot be a body.
    pub(super) async fn download(&self, name: &str) -> Result<Option<Bytes>> {
        let error = |why: &dyn std::fmt::Display| self.error("fetch a large item", why);
        let mut object = match self.objects().await?.get(name).await {
            Ok(object) => object,
            Err(why)
                if matches!(why.kind(), GetErrorKind::NotFound | GetErrorKind::InvalidName) =>
            {
                return Ok(None);
            }
            Err(why) => return Err(error(&why)),
        };
        let size = object.info().size;
        if size > MAX_BODY {
            return Ok(None);
        }
        let mut body = Vec::with_capacity(size);
        while body.len() < size {
            match tokio::time::timeout(STALLED, object.read_buf(&mut body)).await {
                Ok(Ok(0)) => return Ok(None),
                Ok(Ok(_)) => {}
                Ok(Err(why)) => return Err(error(&why)),
                Err(why) => return Err(error(&why)),
            }
        }
        Ok(Some(body.into()))
    }

    pub(super) async fn remove_object(&self, name: &str) {
        if let Ok(store) = self.jetstream.get_object_store(self.name()).await {
            let _ = store.delete(name).await;
        }
    }
}
