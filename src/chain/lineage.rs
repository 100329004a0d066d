//! Which of a chain's items each item inside it stems from. It has no item, lock or waker.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;

use rustc_hash::FxHashMap;

use crate::Error;
use crate::engine::Mark;

/// An item of the chain's input, from its first mark until all that stems from it has ended.
struct Root {
    /// The items that have not ended: itself, and what stems from it.
    open: usize,
    error: Option<Error>,
    cancelled: bool,
    /// The `flat_map` items among them that have given results: each one's step and place.
    giving: Vec<(usize, u64)>,
}

struct StepState {
    /// An item may give many results.
    many: bool,
    /// How many items the step has been given, and the root of each that has not ended. The first
    /// step's items are the roots.
    given: u64,
    roots: FxHashMap<u64, u64>,
    to_cancel: Vec<u64>,
}

pub(super) struct Lineage {
    steps: Vec<StepState>,
    roots: FxHashMap<u64, Root>,
    /// About the roots, with the last step's results.
    marks: VecDeque<Mark>,
}

impl Lineage {
    /// Takes for each step whether an item may give many results.
    pub(super) fn new(steps: impl IntoIterator<Item = bool>) -> Self {
        let step =
            |many| StepState { many, given: 0, roots: FxHashMap::default(), to_cancel: vec![] };
        let steps = steps.into_iter().map(step).collect();
        Self { steps, roots: FxHashMap::default(), marks: VecDeque::new() }
    }

    /// Takes in a mark of `step`, before the next step has its results. A root's second error is
    /// left in the mark, for the caller to drop.
    pub(super) fn record(&mut self, step: usize, mark: &mut Mark) {
        let (seq, results, ends) = (mark.seq, mark.results, mark.end.is_some());
        let own = &mut self.steps[step];
        let id = match step {
            0 => seq,
            _ if ends => own.roots.remove(&seq).expect("an item ends once"),
            _ => own.roots[&seq],
        };
        let (many, is_last) = (own.many, step + 1 == self.steps.len());
        let mut entry = match self.roots.entry(id) {
            Entry::Occupied(entry) => entry,
            Entry::Vacant(_) if ends && (is_last || results == 0) => {
                return self.marks.push_back(Mark { seq, results, end: mark.end.take() });
            }
            Entry::Vacant(entry) => {
                entry.insert_entry(Root { open: 1, error: None, cancelled: false, giving: vec![] })
            }
        };

        let root = entry.get_mut();
        if let Some(next) = self.steps.get_mut(step + 1) {
            next.roots.extend((next.given..).take(results).map(|seq| (seq, id)));
            next.given += results as u64;
            root.open += results;
        }
        if ends {
            root.open -= 1;
            root.giving.retain(|&item| item != (step, seq));
            if root.error.is_none() {
                root.error = mark.end.take().and_then(Result::err);
            }
        } else if many && !root.giving.contains(&(step, seq)) {
            root.giving.push((step, seq));
            self.steps[step].to_cancel.extend(root.cancelled.then_some(seq));
        }

        let end = (root.open == 0).then(|| entry.remove().error.map_or(Ok(()), Err));
        let results = if is_last { results } else { 0 };
        if results > 0 || end.is_some() {
            self.marks.push_back(Mark { seq: id, results, end });
        }
    }

    /// Says that no more results are needed of a root that has given one.
    pub(super) fn cancel(&mut self, id: u64) {
        if let Some(root) = self.roots.get_mut(&id).filter(|root| !root.cancelled) {
            root.cancelled = true;
            root.giving.iter().for_each(|&(step, seq)| self.steps[step].to_cancel.push(seq));
        }
    }

    /// The items that `step` should be told to cancel.
    pub(super) fn cancellations(&mut self, step: usize) -> &mut Vec<u64> {
        &mut self.steps[step].to_cancel
    }

    /// The marks about the roots that have not been taken yet.
    pub(super) fn marks(&mut self) -> &mut VecDeque<Mark> {
        &mut self.marks
    }

    #[cfg(all(test, not(pipeln_loom)))]
    pub(super) fn is_empty(&self) -> bool {
        self.roots.is_empty() && self.steps.iter().all(|step| step.roots.is_empty())
    }
}
