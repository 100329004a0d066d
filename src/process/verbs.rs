//! The public verbs, and how one becomes a `process` step with its hooks.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::child::{Done, Start, Verb};
use super::item::Item;
use super::parent::ProcessWork;
use super::value::Value;
use crate::blocking::{Runner, Started};
use crate::verbs::blocking_verbs;
use crate::{Error, Status, Step, Worker, kind};

/// The type of the user's function, which another process must be able to find.
macro_rules! pointer {
    (($($argument:ty),*) -> $output:ty) => { fn($($argument),*) -> $output };
}

// The compiler shows this line to a user whose closure captures something.
blocking_verbs!(process); // A function captures nothing: pass data with `process::with(value)`.

/// How a worker's state is made and ended.
struct Hooks<S> {
    /// The encoded value of `with`.
    value: crate::Result<Value>,
    start: Start<S>,
    done: Option<Done<S>>,
    stateful: bool,
}

impl Hooks<()> {
    fn none() -> Self {
        Self { stateful: false, ..Self::on_start(|_| ()) }
    }
}

impl<S: 'static> Hooks<S> {
    fn new(value: crate::Result<Value>, start: Start<S>) -> Self {
        Self { value, start, done: None, stateful: true }
    }

    fn on_start(f: fn(Worker) -> S) -> Self {
        Self::new(Ok(Value::default()), Start::bind(f, |f, (_, worker)| Ok(f(worker))))
    }

    fn init(f: fn() -> S) -> Self {
        Self::new(Ok(Value::default()), Start::bind(f, |f, _| Ok(f())))
    }

    fn try_on_start<E: Into<BoxError> + 'static>(f: fn(Worker) -> Result<S, E>) -> Self {
        let start = Start::bind(f, |f, (_, worker)| f(worker).map_err(Error::failed));
        Self::new(Ok(Value::default()), start)
    }

    fn on_done(self, f: fn(S, Status)) -> Self {
        Self { done: Some(Done::bind(f, |f, (state, status)| f(state, status))), ..self }
    }
}

impl<S: Serialize + DeserializeOwned + 'static> Hooks<S> {
    fn with(value: S) -> Self {
        Self::new(Value::encode(&value), Start::new(|(value, _)| value.decode()))
    }

    fn then_start<R: 'static>(self, f: fn(S, Worker) -> R) -> Hooks<R> {
        Hooks::new(self.value, Start::bind(f, |f, (value, worker)| Ok(f(value.decode()?, worker))))
    }

    fn then_try_start<R: 'static, E: Into<BoxError> + 'static>(
        self,
        f: fn(S, Worker) -> Result<R, E>,
    ) -> Hooks<R> {
        let start =
            Start::bind(f, |f, (value, worker)| f(value.decode()?, worker).map_err(Error::failed));
        Hooks::new(self.value, start)
    }
}

impl<S> Clone for Hooks<S> {
    fn clone(&self) -> Self {
        Self { value: self.value.clone(), ..*self }
    }
}

type MakeRunner<F, S, T, U> = fn(F, Started<S>) -> Box<dyn Runner<T, U>>;

/// `F` is always a `pointer!`, as [`Verb::bind`] requires.
fn step<S: 'static, T: Item, U: Item, F: Copy + 'static>(
    hooks: Hooks<S>,
    verb_name: &'static str,
    flat: bool,
    f: F,
    runner: MakeRunner<F, S, T, U>,
) -> Step<T, U, kind::Process> {
    let Hooks { value, start, done, stateful } = hooks;
    let parts = (start, done, Verb::bind(f, runner));
    Step::from_work(ProcessWork { verb_name, flat, stateful, value, parts })
}
