//! The value of `with`.

use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::buffer::{Block, Incoming, Outgoing, Shared};
use super::transport::codec_error;
use crate::engine::catch;
use crate::{Result, codec};

/// The value of `with`, encoded once for all workers. Clones share the bytes.
#[derive(Clone, Default)]
pub(crate) struct Value(Arc<(Vec<u8>, Vec<Option<Shared>>)>);

impl Value {
    pub(super) fn encode<S: Serialize + 'static>(value: &S) -> Result<Self> {
        let (mut bytes, mut blocks) = (Vec::new(), Outgoing::default());
        let encode = || {
            catch(|| codec::encode_for_process(value, &mut bytes).map_err(codec_error)).flatten()
        };
        let encoded = blocks.collect(|| blocks.add(value, false, encode));
        encoded.map_err(|error| error.at("the value of `with`"))?;
        Ok(Self::new(bytes, blocks.drain().map(|(block, _)| Some(Shared::Owned(block))).collect()))
    }

    pub(super) fn new(bytes: Vec<u8>, blocks: Vec<Option<Shared>>) -> Self {
        Self(Arc::new((bytes, blocks)))
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.0.0
    }

    /// Those of the buffers in a value that was encoded here.
    pub(super) fn blocks(&self) -> impl Iterator<Item = Arc<Block>> {
        self.0.1.iter().filter_map(|block| match block {
            Some(Shared::Owned(block)) => Some(block.clone()),
            _ => None,
        })
    }

    /// Takes `self`, so that a worker has freed the bytes before its `on_start` runs.
    pub(super) fn decode<S: DeserializeOwned + 'static>(self) -> Result<S> {
        let mut blocks = Incoming::from_list(self.0.1.iter().cloned());
        blocks.share(|| codec::decode(self.bytes()).map_err(codec_error))
    }
}
