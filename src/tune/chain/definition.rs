//! A chain as it was written: building, configuring, fitting and loading it.

use std::any::{Any, TypeId, type_name};
use std::error::Error as StdError;
use std::fmt;
use std::marker::PhantomData;
use std::path::Path;
use std::sync::Arc;

use super::dataset::Dataset;
use super::file;
use super::fit::Fit;
use super::fitted::{Fitted, find, not_a};
use super::part::{Function, Learner, Part, TrainingOnly};
use super::training::Training;
use super::transform::{Map, Named, TryMap};
use crate::engine::catch;
use crate::error::BoxError;
use crate::tune::space::is_misreading;
use crate::tune::{Sample, Scores, Space, Splitter};
use crate::{Error, ErrorKind, Result, Stage, Step};

/// Named parts that turn `T`s into `U`s once they are [fitted](Self::fit): steps that [`Fit`]
/// themselves to data, plain functions, and steps that run only in training.
///
/// It holds no data and no model, so one chain can be configured and fitted again and again.
/// Building one never fails. A bad name is a [`Config`](ErrorKind::Config) error from `fit` or
/// `load`.
///
/// ```
/// use pipeln::prelude::*;
/// use pipeln::tune::{Chain, Dataset, Distribution, Fit, Sample, Space};
///
/// type Error = Box<dyn std::error::Error + Send + Sync>;
///
/// /// Flags what is more than `times` the largest value seen.
/// struct Alarm;
///
/// impl Fit for Alarm {
///     type In = u64;
///     type Out = bool;
///     type Model = u64;
///     const FORMAT: &str = "alarm 1";
///
///     fn space(&self) -> Space {
///         Space::new().add("times", Distribution::int(2..=5))
///     }
///
///     fn fit(&self, settings: &Sample, data: &Dataset<u64>) -> Result<u64, Error> {
///         let largest = (data.read() | flow::fold(0, u64::max)).wait()?[0];
///         Ok(largest * settings.get::<u64>("times")?)
///     }
///
///     fn transform(limit: &u64, value: u64) -> Result<bool, Error> {
///         Ok(value > *limit)
///     }
/// }
///
/// let chain = Chain::new("sensor")
///     .try_map("parse", |text: &'static str| text.parse::<u64>())
///     .in_training("drop faults", sync::filter(|value: &u64| *value != 999))
///     .then("alarm", Alarm);
///
/// let sample = chain.space().sample_of(serde_json::json!({ "alarm.times": 2 }))?;
/// let fitted = chain.configure(&sample).fit(&vec!["3", "999", "5"].into())?;
/// assert_eq!((["10", "11", "999"] | fitted.sync_step()).wait()?, [false, true, true]);
/// # Ok::<(), pipeln::Error>(())
/// ```
#[must_use]
pub struct Chain<T, U = T> {
    name: String,
    entries: Vec<Entry>,
    settings: Option<Sample>,
    workers: usize,
    types: PhantomData<fn(T) -> U>,
}

#[derive(Clone)]
struct Entry {
    name: String,
    part: Arc<dyn Part>,
    signature: Signature,
}

/// The types of a part's items.
#[derive(Clone, Copy)]
struct Signature {
    id: TypeId,
    names: [&'static str; 2],
}

impl Signature {
    fn of<A: 'static, B: 'static>() -> Self {
        Self { id: TypeId::of::<(A, B)>(), names: [type_name::<A>(), type_name::<B>()] }
    }
}

impl<T: Send + 'static> Chain<T> {
    /// A chain with no parts. Its name is that of its step, and is checked when a file is loaded.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            entries: Vec::new(),
            settings: None,
            workers: 1,
            types: PhantomData,
        }
    }
}

impl<T: Send + 'static, U: Send + 'static> Chain<T, U> {
    /// Adds a part that is fitted.
    pub fn then<P: Fit<In = U>>(self, name: impl Into<String>, part: P) -> Chain<T, P::Out> {
        self.push(name.into(), Learner(part))
    }

    /// Adds a plain function. It captures nothing, so that it can run in a worker process; a part
    /// with settings or data of its own is a [`Fit`] that does not read its data.
    pub fn map<V: Send + 'static>(self, name: impl Into<String>, f: fn(U) -> V) -> Chain<T, V> {
        self.push(name.into(), Function(Arc::new(Map(f, None))))
    }

    /// Like [`map`](Self::map), with the function that undoes it.
    pub fn map_with_inverse<V: Send + 'static>(
        self,
        name: impl Into<String>,
        f: fn(U) -> V,
        inverse: fn(V) -> U,
    ) -> Chain<T, V> {
        self.push(name.into(), Function(Arc::new(Map(f, Some(inverse)))))
    }

    /// Like [`map`](Self::map), for a function that can fail.
    pub fn try_map<V, E>(self, name: impl Into<String>, f: fn(U) -> Result<V, E>) -> Chain<T, V>
    where
        V: Send + 'static,
        E: Into<Box<dyn StdError + Send + Sync>> + 'static,
    {
        self.push(name.into(), Function(Arc::new(TryMap(f))))
    }

    /// Adds any step, to run only on the data that the later parts are fitted on: one that drops
    /// outliers, or adds noisy copies. The fitted chain does not have it.
    pub fn in_training<K>(self, name: impl Into<String>, step: Step<U, U, K>) -> Self {
        let step = step.boxed();
        self.in_training_with(name, Space::new(), move |_, _| Ok(step.clone()))
    }

    /// Like [`in_training`](Self::in_training), for a step that depends on settings from `space`
    /// or on the data, as one that evens out the classes does.
    pub fn in_training_with<K, F>(self, name: impl Into<String>, space: Space, make: F) -> Self
    where
        F: Fn(&Sample, &Dataset<U>) -> Result<Step<U, U, K>, Box<dyn StdError + Send + Sync>>,
        F: Send + Sync + 'static,
    {
        let make =
            move |settings: &Sample, data: &Dataset<U>| make(settings, data).map(Step::boxed);
        self.push(name.into(), TrainingOnly { space, make: Box::new(make) })
    }

    fn push<V: 'static>(self, name: String, part: impl Part) -> Chain<T, V> {
        let Self { name: chain, mut entries, settings, workers, .. } = self;
        entries.push(Entry { name, part: Arc::new(part), signature: Signature::of::<U, V>() });
        Chain { name: chain, entries, settings, workers, types: PhantomData }
    }

    /// The number of threads on which the earlier parts run while a later one is fitted. The items
    /// keep their order. Default: 1, the thread that reads them.
    pub fn workers(self, workers: usize) -> Self {
        Self { workers, ..self }
    }

    /// The part of this name, which is a `P`.
    ///
    /// # Errors
    ///
    /// [`Config`](ErrorKind::Config) if there is no such part, or it is not a `P`.
    pub fn part<P: Fit>(&self, name: &str) -> Result<&P> {
        let part: &dyn Any = &*self.entries[find(&self.name, &self.names(), name)?].part;
        part.downcast_ref::<Learner<P>>().map(|part| &part.0).ok_or_else(|| not_a::<P>(name))
    }

    /// The chain with `part` in the place of the one of this name. Its [`space`](Self::space)
    /// changes with it.
    ///
    /// # Errors
    ///
    /// [`Config`](ErrorKind::Config) if there is no such part, or its items are of other types.
    pub fn replace<P: Fit>(&self, name: &str, part: P) -> Result<Self> {
        let (mut chain, new) = (self.clone(), Signature::of::<P::In, P::Out>());
        let entry = &mut chain.entries[find(&self.name, &self.names(), name)?];
        if entry.signature.id != new.id {
            let ([from, to], [new_from, new_to]) = (entry.signature.names, new.names);
            return Err(Error::config(format!(
                "part `{name}` turns `{from}` into `{to}`, and cannot be replaced by one that turns \
                 `{new_from}` into `{new_to}`"
            )));
        }
        entry.part = Arc::new(Learner(part));
        Ok(chain)
    }

    /// The spaces of the parts, each nested under its part's name.
    pub fn space(&self) -> Space {
        self.entries
            .iter()
            .fold(Space::new(), |all, entry| all.nest(&entry.name, entry.part.space()))
    }

    /// The chain with these settings: each part gets those under its name. The sample may come
    /// from a space that is narrower or wider than the chain's, or has more in it.
    pub fn configure(&self, sample: &Sample) -> Self {
        Self { settings: Some(sample.clone()), ..self.clone() }
    }

    /// Fits each part in turn, on what the parts before it make of `data`. Nothing is kept in
    /// memory between them: each reading of a part's data runs through those parts again.
    ///
    /// It blocks until all are fitted.
    ///
    /// # Errors
    ///
    /// The error or panic of a part, or of its data, as that of the step `chain/part`. A part that
    /// reads a setting which it was not given fails with [`Config`](ErrorKind::Config).
    pub fn fit(&self, data: &Dataset<T>) -> Result<Fitted<T, U>> {
        self.check()?;
        let settings = self.settings.clone().unwrap_or_else(|| Sample(Default::default()));
        let (mut training, mut parts) = (Training::new(&self.name, self.workers, data), Vec::new());
        for Entry { name, part, .. } in &self.entries {
            let fitted = catch(|| part.fit(&settings.within(name), &mut training));
            let fitted = fitted.and_then(|fitted| fitted.map_err(|error| self.failure(error)));
            let step = format!("{}/{name}", self.name).into();
            if let Some((transform, format)) =
                fitted.map_err(|e| e.in_step(&step))?.zip(part.format())
            {
                let named = Named { name: name.clone(), transform };
                training.push(named.clone());
                parts.push((named, format));
            }
        }
        Ok(Fitted::new(&self.name, settings, parts))
    }

    /// An error of this crate keeps its kind.
    fn failure(&self, error: BoxError) -> Error {
        match error.downcast::<Error>() {
            Ok(error) if is_misreading(&error) && self.settings.is_none() => {
                Error::config(format!("{error}; call `configure` on the chain before `fit`"))
            }
            Ok(error) => *error,
            Err(error) => Error::failed(error),
        }
    }

    /// Fits the chain on the training rows of each split, and gives `score` what it makes of the
    /// test rows, in their order. Only the numbers of the rows are held in memory.
    ///
    /// # Errors
    ///
    /// The first error of the splitter, of [`fit`](Self::fit) or of `score`.
    pub fn cross_validate(
        &self,
        data: &Dataset<T>,
        splitter: &Splitter,
        mut score: impl FnMut(Stage<U>) -> Result<f64, Box<dyn StdError + Send + Sync>>,
    ) -> Result<Scores>
    where
        T: Clone,
    {
        let scores = splitter.split(data.count()?)?.into_iter().map(|split| {
            let fitted = self.fit(&data.select(split.train()))?;
            let step = match self.workers {
                1 => fitted.sync_step().boxed(),
                workers => fitted.thread_step().workers(workers) | crate::sync::ordered(),
            };
            score(data.select(split.test()).read() | step).map_err(|error| self.failure(error))
        });
        scores.collect::<Result<_>>().map(Scores)
    }

    /// Reads what [`Fitted::save`] wrote. The file has the settings and the models; the functions
    /// are this chain's. Parts that run only in training may have changed since.
    ///
    /// # Errors
    ///
    /// [`Storage`](ErrorKind::Storage) if the file is missing, foreign, damaged or newer.
    /// [`Config`](ErrorKind::Config) if it is of another chain: one with another name, other parts,
    /// or a part of another [`FORMAT`](Fit::FORMAT) or model.
    pub fn load(&self, path: impl AsRef<Path>) -> Result<Fitted<T, U>> {
        self.check()?;
        let (path, contents) = (path.as_ref(), file::read(path.as_ref())?);
        let other = |how: String| {
            file::error(ErrorKind::Config, path, format!("it is of another chain: {how}"))
        };
        if contents.chain != self.name {
            return Err(other(format!("`{}`, not `{}`", contents.chain, self.name)));
        }
        let own = self.entries.iter().filter_map(|entry| Some((entry, entry.part.format()?)));
        let ours: Vec<_> = own.clone().map(|(entry, _)| &*entry.name).collect();
        let theirs: Vec<_> = contents.parts.iter().map(|part| &*part.name).collect();
        if ours != theirs {
            let [theirs, ours] = [theirs, ours].map(|names| names.join(" | "));
            return Err(other(format!("its parts are `{theirs}`, not `{ours}`")));
        }

        let mut parts = Vec::new();
        for ((Entry { name, part, .. }, format), saved) in own.zip(contents.parts) {
            if saved.format != format {
                return Err(other(format!(
                    "its `{name}` is a `{}`, not a `{format}`",
                    saved.format
                )));
            }
            let loaded = part.load(&saved.model);
            let loaded =
                loaded.map_err(|why| other(format!("the model of `{name}` differs: {why}")))?;
            parts.extend(loaded.map(|transform| (Named { name: name.clone(), transform }, format)));
        }
        Ok(Fitted::new(&self.name, contents.settings, parts))
    }

    fn check(&self) -> Result<()> {
        let refuse = |why: String| Err(Error::config(format!("chain `{}`: {why}", self.name)));
        let names = self.names();
        for (index, name) in names.iter().enumerate() {
            if name.is_empty() || name.contains('.') || name.trim() != *name {
                let why = "is empty, has a dot, or begins or ends with a space";
                return refuse(format!("the name `{name}` {why}"));
            }
            if names[..index].contains(name) {
                return refuse(format!("the name `{name}` is used twice"));
            }
        }
        if self.workers == 0 {
            refuse("it has 0 workers, and needs at least 1".into())
        } else {
            Ok(())
        }
    }
}

impl<T, U> Chain<T, U> {
    fn names(&self) -> Vec<&str> {
        self.entries.iter().map(|entry| &*entry.name).collect()
    }
}

impl<T, U> Clone for Chain<T, U> {
    fn clone(&self) -> Self {
        let (name, settings) = (self.name.clone(), self.settings.clone());
        Self { name, entries: self.entries.clone(), settings, ..*self }
    }
}

impl<T, U> fmt::Debug for Chain<T, U> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Chain({}: {})", self.name, self.names().join(" | "))
    }
}
