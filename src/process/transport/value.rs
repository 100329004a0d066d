//! The value of `with`.

use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::frame::codec_error;
use crate::engine::catch;
use crate::{Result, codec};

/// The value of `with`, encoded once. Clones share the bytes.
#[derive(Clone, Default)]
pub(crate) struct Value(Arc<Vec<u8>>);

impl Value {
    pub(crate) fn encode<S: Serialize + 'static>(value: &S) -> Result<Self> {
        let mut bytes = Vec::new();
        let encoded = catch(|| codec::encode(value, &mut bytes).map_err(codec_error)).flatten();
        encoded.map_err(|error| error.at("the value of `with`"))?;
        bytes.shrink_to_fit();
        Ok(Self::from_bytes(bytes))
    }

    pub(crate) fn from_bytes(bytes: Vec<u8>) -> Self {
        Self(Arc::new(bytes))
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// Takes `self`, so that a worker has freed the bytes before its `on_start` runs.
    pub(crate) fn decode<S: DeserializeOwned + 'static>(self) -> Result<S> {
        codec::decode(&self.0).map_err(codec_error)
    }
}
