//! A chain that has learnt, and the steps that it gives.

use std::any::{Any, type_name};
use std::fmt;
use std::marker::PhantomData;
use std::path::Path;
use std::sync::Arc;

use super::file::{self, Contents, SavedPart};
use super::fit::Fit;
use super::transform::{Learned, Named, PartError, apply_all, hide};
use crate::tune::{Sample, spelling};
use crate::{Error, Result, Step, kind, sync, task, thread};

/// A [`Chain`](super::Chain) that has been fitted or loaded, and turns `T`s into `U`s. Clones share
/// its models.
///
/// It gives one worker step of any kind, which runs all the parts on an item and takes all the
/// usual options. An item's error names the part that it failed in.
///
/// ```
/// use pipeln::tune::Chain;
///
/// let chain = Chain::new("words").map("length", |word: String| word.len());
/// let fitted = chain.fit(&Vec::new().into())?;
///
/// let lengths = ["to", "be"].map(String::from) | fitted.thread_step().workers(4);
/// assert_eq!(lengths.wait()?, [2, 2]);
/// # Ok::<(), pipeln::Error>(())
/// ```
pub struct Fitted<T, U> {
    name: String,
    settings: Sample,
    parts: Arc<[Named]>,
    /// One for each part. An inverse has none, and cannot be saved.
    formats: Option<Vec<&'static str>>,
    types: PhantomData<fn(T) -> U>,
}

impl<T: Send + 'static, U: Send + 'static> Fitted<T, U> {
    pub(super) fn new(name: &str, settings: Sample, parts: Vec<(Named, &'static str)>) -> Self {
        let (parts, formats): (Vec<_>, _) = parts.into_iter().unzip();
        let (name, parts) = (name.to_owned(), parts.into());
        Self { name, settings, parts, formats: Some(formats), types: PhantomData }
    }

    /// The settings that it was fitted with.
    pub fn settings(&self) -> &Sample {
        &self.settings
    }

    /// What the part of this name, which is a `P`, has learnt.
    ///
    /// # Errors
    ///
    /// [`Config`](crate::ErrorKind::Config) if there is no such part, or it is not a `P`.
    pub fn model<P: Fit>(&self, name: &str) -> Result<&P::Model> {
        let names: Vec<_> = self.parts.iter().map(|part| &*part.name).collect();
        let part: &dyn Any = &*self.parts[find(&self.name, &names, name)?].transform;
        let learned = part.downcast_ref::<Learned<P>>().ok_or_else(|| not_a::<P>(name))?;
        Ok(&learned.model)
    }

    /// Runs one item through all the parts, on this thread.
    ///
    /// # Errors
    ///
    /// [`Failed`](crate::ErrorKind::Failed), with the error of the part.
    pub fn transform(&self, item: T) -> Result<U> {
        apply_all(&self.parts, hide(item)).map_err(Error::failed)
    }

    /// The chain backwards, which undoes this one.
    ///
    /// # Errors
    ///
    /// [`Config`](crate::ErrorKind::Config), naming a part that has no inverse.
    pub fn inverse(&self) -> Result<Fitted<U, T>> {
        let parts = self.parts.iter().rev().map(|Named { name, transform }| {
            let none = || format!("chain `{}` has no inverse: part `{name}` has none", self.name);
            let transform = transform.inverse().ok_or_else(|| Error::config(none()))?;
            Ok(Named { name: name.clone(), transform })
        });
        let (name, settings) = (format!("{}/inverse", self.name), self.settings.clone());
        let parts = parts.collect::<Result<_>>()?;
        Ok(Fitted { name, settings, parts, formats: None, types: PhantomData })
    }

    /// Writes the settings and the models to a file, for [`Chain::load`](super::Chain::load). A
    /// file that is there is replaced whole, or not at all.
    ///
    /// # Errors
    ///
    /// [`Storage`](crate::ErrorKind::Storage) if the file cannot be written,
    /// [`Codec`](crate::ErrorKind::Codec) if a model cannot be encoded or takes over 1 GiB, and
    /// [`Config`](crate::ErrorKind::Config) for an [`inverse`](Self::inverse).
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        let formats = self.formats.as_ref().ok_or_else(|| {
            Error::config("an inverse cannot be saved; save the chain that it is the inverse of")
        })?;
        let parts = self.parts.iter().zip(formats).map(|(part, &format)| {
            Ok(SavedPart { name: part.name.clone(), format: format.into(), model: encode(part)? })
        });
        let (chain, settings) = (self.name.clone(), self.settings.clone());
        file::write(
            path.as_ref(),
            Contents { chain, settings, parts: parts.collect::<Result<_>>()? },
        )
    }

    /// The chain as a [`sync`] step.
    pub fn sync_step(&self) -> Step<T, U, kind::Sync> {
        sync::try_map(self.function()).name(&self.name)
    }

    /// The chain as a [`thread`] step, whose workers share the models.
    pub fn thread_step(&self) -> Step<T, U, kind::Thread> {
        thread::try_map(self.function()).name(&self.name)
    }

    /// The chain as a [`task`] step. The parts do not yield, so this is for quick ones.
    pub fn task_step(&self) -> Step<T, U, kind::Task> {
        let function = self.function();
        task::try_map(move |item| async move { function(item) }).name(&self.name)
    }

    /// The chain as a [`process`](mod@crate::process) step. Each worker gets a copy of the models.
    /// Only `T` and `U` cross, so the items between the parts need no serde.
    #[cfg(any(unix, windows))]
    pub fn process_step(&self) -> Step<T, U, kind::Process>
    where
        T: crate::process::Item,
        U: crate::process::Item,
    {
        let parts = self.parts.iter().map(worker::SentPart::new).collect::<Result<Vec<_>>>();
        let parts = worker::Sent(parts.map_err(|error| error.to_string()));
        let with_parts = crate::process::with(parts).try_on_start(|parts, _| parts.receive());
        with_parts.try_map(|parts, item: T| apply_all::<U>(parts, hide(item))).name(&self.name)
    }

    fn function(&self) -> impl Fn(T) -> Result<U, PartError> + Clone + Send + Sync + use<T, U> {
        let parts = self.parts.clone();
        move |item| apply_all(&parts, hide(item))
    }
}

fn encode(part: &Named) -> Result<Vec<u8>> {
    part.transform.encode_model().map_err(|error| {
        Error::new(
            error.kind(),
            format!("cannot encode the model of part `{}`: {error}", part.name),
        )
    })
}

/// The place of `name` among the `names` of a chain's parts.
pub(super) fn find(chain: &str, names: &[&str], name: &str) -> Result<usize> {
    names.iter().position(|&known| known == name).ok_or_else(|| {
        let hint = spelling::hint(name, names);
        Error::config(format!("chain `{chain}` has no part `{name}`; {hint}"))
    })
}

pub(super) fn not_a<P>(name: &str) -> Error {
    Error::config(format!("part `{name}` is not a `{}`", type_name::<P>()))
}

impl<T, U> Clone for Fitted<T, U> {
    fn clone(&self) -> Self {
        let (name, settings) = (self.name.clone(), self.settings.clone());
        Self { name, settings, parts: self.parts.clone(), formats: self.formats.clone(), ..*self }
    }
}

impl<T, U> fmt::Debug for Fitted<T, U> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<_> = self.parts.iter().map(|part| &*part.name).collect();
        write!(f, "Fitted({}: {})", self.name, names.join(" | "))
    }
}

/// The parts on their way to a worker process.
#[cfg(any(unix, windows))]
mod worker {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use super::super::transform::{Named, Rebuild};
    use crate::process::Offsets;
    use crate::{Error, Result};

    /// An error is that of encoding, so it comes out before any worker is started.
    pub(super) struct Sent(pub(super) Result<Vec<SentPart>, String>);

    #[derive(Serialize, Deserialize)]
    pub(super) struct SentPart {
        name: String,
        rebuild: Offsets,
        model: Vec<u8>,
    }

    impl SentPart {
        pub(super) fn new(part: &Named) -> Result<Self> {
            let name = part.name.clone();
            let elsewhere =
                || format!("part `{name}` is in a shared library, which a worker lacks");
            let rebuild = part.transform.rebuild().offsets();
            let rebuild = rebuild.ok_or_else(|| Error::config(elsewhere()))?;
            Ok(Self { name, rebuild, model: super::encode(part)? })
        }
    }

    impl Sent {
        pub(super) fn receive(self) -> Result<Vec<Named>> {
            let parts = self.0.map_err(Error::failed)?.into_iter();
            let parts = parts.map(|SentPart { name, rebuild, model }| {
                Ok(Named { name, transform: Rebuild::from_parent(rebuild).call(model)? })
            });
            parts.collect()
        }
    }

    impl Serialize for Sent {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            self.0.as_ref().map_err(serde::ser::Error::custom)?.serialize(serializer)
        }
    }

    impl<'de> Deserialize<'de> for Sent {
        fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
            Vec::deserialize(deserializer).map(|parts| Self(Ok(parts)))
        }
    }
}
