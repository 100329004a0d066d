//! A part of a chain before it is fitted, with its types hidden.

use std::any::Any;
use std::sync::Arc;

use super::dataset::Dataset;
use super::fit::Fit;
use super::training::Training;
use super::transform::{Learned, Transform};
use crate::error::BoxError;
use crate::tune::{Sample, Space};
use crate::{Result, Step};

pub(super) trait Part: Any + Send + Sync {
    fn space(&self) -> Space {
        Space::new()
    }

    /// What a saved file says of it. `None` for a part that runs only in training.
    fn format(&self) -> Option<&'static str>;

    /// A part that runs only in training changes `training`, and gives nothing.
    fn fit(
        &self,
        settings: &Sample,
        training: &mut Training,
    ) -> Result<Option<Arc<dyn Transform>>, BoxError>;

    fn load(&self, model: &[u8]) -> Result<Option<Arc<dyn Transform>>>;
}

pub(super) struct Learner<P>(pub(super) P);

impl<P: Fit> Part for Learner<P> {
    fn space(&self) -> Space {
        self.0.space()
    }

    fn format(&self) -> Option<&'static str> {
        Some(P::FORMAT)
    }

    fn fit(
        &self,
        settings: &Sample,
        training: &mut Training,
    ) -> Result<Option<Arc<dyn Transform>>, BoxError> {
        Ok(Some(Arc::new(Learned::<P>::new(self.0.fit(settings, &training.data())?))))
    }

    fn load(&self, model: &[u8]) -> Result<Option<Arc<dyn Transform>>> {
        Learned::<P>::decode(model, false).map(Some)
    }
}

pub(super) struct Function(pub(super) Arc<dyn Transform>);

impl Part for Function {
    fn format(&self) -> Option<&'static str> {
        Some("function")
    }

    fn fit(&self, _: &Sample, _: &mut Training) -> Result<Option<Arc<dyn Transform>>, BoxError> {
        Ok(Some(self.0.clone()))
    }

    fn load(&self, _: &[u8]) -> Result<Option<Arc<dyn Transform>>> {
        Ok(Some(self.0.clone()))
    }
}

type MakeStep<T> = dyn Fn(&Sample, &Dataset<T>) -> Result<Step<T, T>, BoxError> + Send + Sync;

pub(super) struct TrainingOnly<T> {
    pub(super) space: Space,
    pub(super) make: Box<MakeStep<T>>,
}

impl<T: Send + 'static> Part for TrainingOnly<T> {
    fn space(&self) -> Space {
        self.space.clone()
    }

    fn format(&self) -> Option<&'static str> {
        None
    }

    fn fit(
        &self,
        settings: &Sample,
        training: &mut Training,
    ) -> Result<Option<Arc<dyn Transform>>, BoxError> {
        let data = training.data();
        training.replace(&data.pipe((self.make)(settings, &data)?));
        Ok(None)
    }

    fn load(&self, _: &[u8]) -> Result<Option<Arc<dyn Transform>>> {
        Ok(None)
    }
}
