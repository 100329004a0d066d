//! The one error type of the crate.

use std::any::Any;
use std::error::Error as StdError;
use std::fmt;
use std::sync::Arc;

/// What the `try_` verbs turn the user's error into.
pub(crate) type BoxError = Box<dyn StdError + Send + Sync>;

/// A `Result` whose error is, by default, this crate's [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The sort of thing that went wrong.
///
/// ```
/// use pipeln::{ErrorKind, prelude::*};
///
/// let stage = (0..3) | thread::map(|x: i32| x).workers(0);
/// assert_eq!(stage.wait().unwrap_err().kind(), ErrorKind::Config);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A function or the source returned an error, or the system refused something that the
    /// pipeline needs, such as a thread.
    Failed,
    /// A function, a hook, the source or an item's `Drop` panicked.
    Panicked,
    /// An item ran for longer than its step's timeout.
    TimedOut,
    /// A worker process died.
    Crashed,
    /// An item could not be encoded or decoded.
    Codec,
    /// The pipeline cannot run as it is set up.
    Config,
    /// A checkpoint or study file could not be opened, read or written.
    Storage,
    /// The future of [`cancel_on`](crate::Stage::cancel_on) ended.
    Cancelled,
}

impl ErrorKind {
    fn phrase(self) -> &'static str {
        match self {
            Self::Failed => "failed",
            Self::Panicked => "panicked",
            Self::TimedOut => "timed out",
            Self::Crashed => "crashed",
            Self::Codec => "could not encode or decode an item",
            Self::Config => "cannot run",
            Self::Storage => "could not use its file",
            Self::Cancelled => "was cancelled",
        }
    }
}

/// Why a pipeline stopped, or why it dropped an item.
///
/// The message names the step and holds the user's own error or panic message.
///
/// ```
/// use pipeln::{ErrorKind, prelude::*};
/// use std::num::ParseIntError;
///
/// let stage = ["1", "x"] | thread::try_map(|s: &str| s.parse::<u8>()).name("parse");
/// let error = stage.wait().unwrap_err();
///
/// assert_eq!(error.kind(), ErrorKind::Failed);
/// assert_eq!(error.step(), Some("parse"));
/// assert!(error.downcast_ref::<ParseIntError>().is_some());
/// assert_eq!(error.to_string(), "step `parse` failed: invalid digit found in string");
/// ```
#[derive(Clone, thiserror::Error)]
#[error(transparent)]
pub struct Error(Arc<Inner>);

#[derive(Clone, Debug, thiserror::Error)]
struct Inner {
    kind: ErrorKind,
    step: Option<Arc<str>>,
    /// Where it happened, when that is not the step's function: "`on_start`", "the source".
    place: Option<&'static str>,
    /// The failed item's place in its step's input, and what `label` calls it.
    position: Option<u64>,
    label: Option<String>,
    #[source]
    cause: Cause,
}

/// Dereferences to the user's error, so that `source()` gives that and not a wrapper.
#[derive(Clone, Debug)]
struct Cause(Arc<dyn StdError + Send + Sync>);

impl std::ops::Deref for Cause {
    type Target = dyn StdError + Send + Sync;

    fn deref(&self) -> &Self::Target {
        &*self.0
    }
}

impl Error {
    /// The sort of thing that went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The name of the step that raised the error, or `None` if no step did, as when the source
    /// fails.
    pub fn step(&self) -> Option<&str> {
        self.0.step.as_deref()
    }

    /// The failed item's place in its step's input, from 0, or `None` if the error is about no
    /// item. [`label`](crate::Step::label) puts a name for it into the message.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// let stage = ["1", "2", "x"] | thread::try_map(|s: &str| s.parse::<u8>()).workers(2);
    /// assert_eq!(stage.wait().unwrap_err().position(), Some(2));
    /// ```
    pub fn position(&self) -> Option<u64> {
        self.0.position
    }

    /// The user's own error, or the first of its causes, that is an `E`.
    ///
    /// An error from a worker process arrives as text, so it has no type to recover.
    pub fn downcast_ref<E: StdError + 'static>(&self) -> Option<&E> {
        let first: &(dyn StdError + 'static) = &*self.0.cause;
        std::iter::successors(Some(first), |&error| error.source())
            .find_map(|error| error.downcast_ref())
    }

    pub(crate) fn new(kind: ErrorKind, cause: impl Into<BoxError>) -> Self {
        let cause = Cause(Arc::from(cause.into()));
        Self(Arc::new(Inner { kind, step: None, place: None, position: None, label: None, cause }))
    }

    pub(crate) fn failed(cause: impl Into<BoxError>) -> Self {
        Self::new(ErrorKind::Failed, cause)
    }

    pub(crate) fn config(cause: impl Into<BoxError>) -> Self {
        Self::new(ErrorKind::Config, cause)
    }

    /// The system would not give the pipeline something that it needs.
    pub(crate) fn refused(to: &str, cause: impl fmt::Display) -> Self {
        Self::failed(format!("could not {to}: {cause}"))
    }

    pub(crate) fn panicked(payload: Box<dyn Any + Send>) -> Self {
        let error = Self::new(ErrorKind::Panicked, panic_message(&*payload));
        // A payload's own `Drop` may panic too, and nothing is above us to catch that.
        let dropped = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| drop(payload)));
        std::mem::forget(dropped);
        error
    }

    /// Names the step, unless one is named already.
    pub(crate) fn in_step(mut self, step: &Arc<str>) -> Self {
        if self.0.step.is_none() {
            Arc::make_mut(&mut self.0).step = Some(step.clone());
        }
        self
    }

    /// Names the place, unless one is named already.
    pub(crate) fn at(mut self, place: &'static str) -> Self {
        if self.0.place.is_none() {
            Arc::make_mut(&mut self.0).place = Some(place);
        }
        self
    }

    /// Names the item, unless one is named already.
    pub(crate) fn about_item(mut self, position: u64, label: Option<String>) -> Self {
        if self.0.position.is_none() {
            let inner = Arc::make_mut(&mut self.0);
            (inner.position, inner.label) = (Some(position), label);
        }
        self
    }

    /// The cause and its own causes on one line: the form in which an error leaves a process.
    pub(crate) fn cause_text(&self) -> String {
        let mut parts = self.deeper_causes();
        parts.insert(0, self.0.cause.to_string());
        parts.join(": ")
    }

    /// What lies behind the user's error, less what the message before already ends with.
    fn deeper_causes(&self) -> Vec<String> {
        // An error may be its own cause.
        const MAX_DEPTH: usize = 64;

        let (mut text, mut causes) = (self.0.cause.to_string(), Vec::new());
        let chain = std::iter::successors(self.0.cause.source(), |&error| error.source());
        for cause in chain.take(MAX_DEPTH).map(ToString::to_string) {
            if !text.ends_with(&cause) {
                text.clone_from(&cause);
                causes.push(cause);
            }
        }
        causes
    }
}

pub(crate) fn panic_message(payload: &(dyn Any + Send)) -> String {
    let text = payload.downcast_ref::<&str>().copied();
    let text = text.or_else(|| payload.downcast_ref::<String>().map(String::as_str));
    text.unwrap_or("a panic whose payload is not text").to_owned()
}

impl fmt::Display for Inner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (phrase, cause) = (self.kind.phrase(), &*self.cause);
        let item = self.label.as_ref().map_or_else(String::new, |label| format!(" on {label}"));
        match (&self.step, self.place) {
            (Some(step), Some(place)) => {
                write!(f, "step `{step}` {phrase}{item} in {place}: {cause}")
            }
            (Some(step), None) => write!(f, "step `{step}` {phrase}{item}: {cause}"),
            (None, Some(place)) => write!(f, "{place} {phrase}: {cause}"),
            (None, None) => write!(f, "{cause}"),
        }
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Error");
        fields.field("kind", &self.0.kind).field("message", &self.to_string());
        if let Some(position) = self.0.position {
            fields.field("position", &position);
        }
        let causes = self.deeper_causes();
        if !causes.is_empty() {
            fields.field("causes", &causes);
        }
        fields.finish()
    }
}
