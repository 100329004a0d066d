//! The option, and the [`Work`] that it puts around a step's own.

use std::path::Path;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::collector::Collector;
use super::index::Index;
use super::lookup::{Intake, Lanes, Lookup, Misses};
use super::outlet::{OnDemand, StoredOutlet};
use super::shared::Shared;
use super::state::Unstored;
use super::store::{self, Location};
use super::writer;
use crate::engine::pool::StepOptions;
use crate::engine::{BoxOutlet, BoxPull, Hold, Profile, Rules, StepContext, Stopped, Yield};
use crate::step::{Work, WorkLink};
use crate::{Error, Result, Step, kind};

impl<T, U, K> Step<T, U, K>
where
    T: Serialize + Send + 'static,
    U: Serialize + DeserializeOwned + Send + 'static,
    K: kind::Workers,
{
    /// Stores each item's results in the file at `path`, under `key` and a hash of the item, so
    /// that a later run need not run the item again. Needs the feature `checkpoint`.
    ///
    /// The file is opened, or made, at the first read. Steps with different keys can share it.
    /// Change `key` when the function changes.
    ///
    /// - The reader gets an item's results once they are all stored, so what it has seen survives
    ///   `kill -9`. `maxsize` counts the item as one, however many results it has.
    /// - An item that was not stored in time runs again: **side effects happen at least once**.
    /// - An item that fails is not stored, and gives no results.
    /// - Equal items all run. In a later run, the nth of them gets the results of the nth.
    /// - Under `stop_on`, items are looked up only as fast as workers could take them, so that few
    ///   are left to finish. Stored items then pass more slowly.
    /// - A worker's state is not stored, and does not see the items that are.
    ///
    /// The hash is the same across runs, builds and machines, also for a `HashMap` or a `HashSet`.
    /// It is not for other collections that have no fixed order, such as a `BinaryHeap`, and it
    /// covers only what serde shows of the item.
    ///
    /// # Errors
    ///
    /// [`Storage`](crate::ErrorKind::Storage), which `skip_errors` does not hide, if the file
    /// cannot be used or a stored result no longer decodes. [`Codec`](crate::ErrorKind::Codec) for
    /// an item that cannot be encoded, or whose results cannot be or take more than 64 MiB.
    ///
    /// ```
    /// use pipeln::prelude::*;
    ///
    /// # let folder = tempfile::tempdir().unwrap();
    /// # let path = folder.path().join("job.db");
    /// let first = thread::map(|x: u32| x * 2).checkpoint(&path, "double");
    /// assert_eq!(([1, 2] | first).wait()?, [2, 4]);
    ///
    /// let again = thread::map(|x: u32| if x < 3 { panic!("it is stored") } else { x * 2 });
    /// assert_eq!(([1, 2, 3] | again.checkpoint(&path, "double")).wait()?, [2, 4, 6]);
    /// # Ok::<(), pipeln::Error>(())
    /// ```
    pub fn checkpoint(self, path: impl AsRef<Path>, key: impl Into<String>) -> Self {
        let location = Arc::new(Location { path: path.as_ref().to_owned(), key: key.into() });
        self.edit(|link: &mut WorkLink<T, U>| {
            link.work = Arc::new(Checkpointed { work: link.work.clone(), location });
        })
    }
}

struct Checkpointed<T, U> {
    work: Arc<dyn Work<T, U>>,
    location: Arc<Location>,
}

impl<T, U> Work<T, U> for Checkpointed<T, U>
where
    T: Serialize + Send + 'static,
    U: Serialize + DeserializeOwned + Send + 'static,
{
    fn profile(&self) -> Profile {
        self.work.profile()
    }

    fn check(&self, options: &StepOptions<T>) -> Result<()> {
        if options.rules.folds {
            let cause = "a fold's result stems from all its items, so it cannot be checkpointed";
            return Err(Error::config(format!("{cause}; checkpoint the step before it")));
        }
        self.work.check(options)
    }

    fn is_concurrent(&self) -> bool {
        self.work.is_concurrent()
    }

    fn launch(
        &self,
        upstream: BoxPull<T>,
        context: StepContext,
        options: StepOptions<T>,
    ) -> Result<BoxOutlet<U>> {
        let (on_demand, traced) = (context.env.serial || !self.is_concurrent(), options.traced);
        let lanes = match &options.key {
            _ if context.ordered || on_demand || options.workers.1 == 1 => Lanes::One,
            Some(key) => Lanes::ByKey(key.clone()),
            None => Lanes::None,
        };
        let shared = Shared::new(context.clone(), self.location.clone(), &options, on_demand);
        let misses = Box::new(Misses(shared.clone()));
        let mut options = StepOptions { traced: true, salvaged: true, ..options };
        ask_by_place(&mut options.rules, shared.clone());
        let work = self.work.launch(misses, context.clone(), options)?;

        // A thread that is refused fails the scope, and the rest winds down as after any error.
        let (intake, collector) = (Intake::new(upstream), Collector::new(shared.clone(), work));
        let (intake, parts) = if on_demand {
            (None, Some(OnDemand { intake, collector, flat: self.profile().yields == Yield::Many }))
        } else {
            let _ = context.spawn_thread(move || collector.run());
            (Some(intake), None)
        };
        let lookup = Lookup::new(shared.clone(), lanes, intake);
        let (theirs, hold) = (shared.clone(), context.scope.hold());
        let _ = context.spawn_thread(move || {
            if let Ok(mut index) = open(theirs, hold) {
                lookup.run(move |hashes, budget| index.find(hashes, budget));
            }
        });
        Ok(Box::new(StoredOutlet::new(shared, parts, traced)))
    }
}

/// The work numbers only the misses, and the rules know an item by its place in the whole input.
fn ask_by_place<T: Send + 'static>(rules: &mut Rules<T>, shared: Arc<Shared<T>>) {
    let place = move |seq| shared.edit(|state| state.places.get(&seq).copied()).unwrap_or(seq);
    if let Some(timeout_of) = rules.item_timeout.take() {
        let place = place.clone();
        rules.item_timeout = Some(Arc::new(move |seq| timeout_of(place(seq))));
    }
    if let Some(wanted) = rules.wanted.take() {
        let place = place.clone();
        rules.wanted = Some(Arc::new(move |seq| wanted(place(seq))));
    }
    let outer = rules.position_of.take();
    rules.position_of =
        Some(Arc::new(move |seq| outer.as_ref().map_or(place(seq), |of| of(place(seq)))));
}

/// Opens the file before any item runs, and starts the writer. `hold` keeps an error from the
/// reader until what has finished is stored.
fn open<T: Send + 'static>(shared: Arc<Shared<T>>, hold: Hold) -> Result<Index, Stopped> {
    let (context, location) = (shared.context.clone(), &shared.location);
    let connect = || Ok((Index::new(location.open()?, &location.key)?, location.open()?));
    let (index, mut database) = connect().map_err(|error| context.fail(error))?;
    context.spawn_thread(move || {
        let key = &shared.location.key;
        writer::run(&shared, writer::INTERVAL, move |group: &mut [Unstored]| {
            let records = group.iter_mut().map(|item| (item.identity, &mut item.done.record));
            store::insert(&mut database, key, records)
        });
        drop(hold);
    })?;
    Ok(index)
}
