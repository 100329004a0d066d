//! The data as it is after the parts that have been fitted so far.

use super::dataset::Dataset;
use super::transform::{Item, Named, apply_all, hide};
use crate::{sync, thread};

pub(super) struct Training {
    chain: String,
    workers: usize,
    source: Dataset<Item>,
    /// What is yet to be applied to the items of `source`.
    transforms: Vec<Named>,
}

impl Training {
    pub(super) fn new<T: Send + 'static>(chain: &str, workers: usize, data: &Dataset<T>) -> Self {
        let source = data.pipe(sync::map(hide));
        Self { chain: chain.to_owned(), workers, source, transforms: Vec::new() }
    }

    /// The input of the next part, which takes `T`s.
    pub(super) fn data<T: Send + 'static>(&self) -> Dataset<T> {
        let transforms = std::sync::Arc::new(self.transforms.clone());
        let apply = move |item: Item| apply_all::<T>(&transforms, item);
        if self.workers == 1 || self.transforms.is_empty() {
            return self.source.pipe(sync::try_map(apply).name(&self.chain) | sync::ordered());
        }
        let apply = thread::try_map(apply).workers(self.workers).name(&self.chain);
        self.source.pipe(apply | sync::ordered())
    }

    pub(super) fn push(&mut self, transform: Named) {
        self.transforms.push(transform);
    }

    pub(super) fn replace<T: Send + 'static>(&mut self, data: &Dataset<T>) {
        *self = Self::new(&self.chain, self.workers, data);
    }
}
