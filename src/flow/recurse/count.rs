//! What is inside a `recurse`, and what follows from that. It has no item, lock or waker.

pub(super) struct Count {
    /// The items that wait to be fed back, and those in the steps or between them.
    inside: usize,
    /// Those of them that are in open batches.
    gathered: usize,
    /// How many items the source has given, and how many of them are known to be finished.
    taken: usize,
    finished: usize,
    source_ended: bool,
    /// The source is another cycle, which cannot end before this one is empty.
    nested: bool,
}

impl Count {
    pub(super) fn new(nested: bool) -> Self {
        Self { inside: 0, gathered: 0, taken: 0, finished: 0, source_ended: false, nested }
    }

    pub(super) fn take_from_source(&mut self, items: usize, ended: bool) {
        self.taken += items;
        self.inside += items;
        self.source_ended |= ended;
    }

    /// Says that `ended` items have left `results` in their place. Both are counted at once, so
    /// that the count never touches zero between them.
    pub(super) fn replace(&mut self, ended: usize, results: usize) {
        self.inside = (self.inside + results).checked_sub(ended).expect("an item ends once");
        // Each unfinished item of the source has at least one inside.
        self.finished = self.finished.max(self.taken.saturating_sub(self.inside));
    }

    /// Says that a batch holds `now` items in place of `before`.
    pub(super) fn gather(&mut self, before: usize, now: usize) {
        self.gathered = self.gathered + now - before;
    }

    /// At least so many of the source's items are finished, with all that they led to.
    pub(super) fn finished(&self) -> usize {
        self.finished
    }

    pub(super) fn is_empty(&self) -> bool {
        self.inside == 0
    }

    pub(super) fn is_over(&self) -> bool {
        self.is_empty() && self.source_ended
    }

    /// Whether all that is left waits in open batches, which nothing can fill.
    pub(super) fn is_stalled(&self) -> bool {
        self.gathered > 0 && self.gathered == self.inside && (self.source_ended || self.nested)
    }
}

#[cfg(all(test, not(pipeln_loom)))]
mod tests {
    use fastrand::Rng;

    use super::Count;

    /// A place in the cycle: the items that wait there, and the size of its batches if it has any.
    struct Place {
        waiting: usize,
        batch: Option<(usize, usize)>,
    }

    /// Moves items round a cycle of random steps, in random order. The first place is the entry.
    fn run(seed: u64) {
        let rng = &mut Rng::with_seed(seed);
        let place = |at| Place {
            waiting: 0,
            batch: (at > 0 && rng.u8(..3) == 0).then(|| (rng.usize(2..6), 0)),
        };
        let mut places: Vec<_> = (0..seed % 4 + 2).map(place).collect();
        let (mut count, mut source, mut ended) = (Count::new(false), rng.usize(..20), false);
        let (all, mut growth) = (source, 200);

        while !count.is_over() {
            let at = rng.usize(..=places.len());
            let Some(place) = places.get_mut(at) else {
                let items = rng.usize(..=source);
                source -= items;
                ended |= source == 0 && rng.bool();
                places[0].waiting += items;
                count.take_from_source(items, ended);
                count.replace(0, 0);
                continue;
            };
            let items = rng.usize(..=place.waiting);
            place.waiting -= items;
            let (items, results) = match &mut place.batch {
                Some((size, held)) => {
                    count.gather(*held, *held + items);
                    *held += items;
                    let leaving = if count.is_stalled() { *held } else { *held / *size * *size };
                    count.gather(*held, *held - leaving);
                    *held -= leaving;
                    (leaving, leaving.div_ceil(*size))
                }
                None => (items, rng.usize(..=(3 * items).min(growth))),
            };
            growth = growth.saturating_sub(results);
            count.replace(items, results);
            let next = (at + 1) % places.len();
            places[next].waiting += results;

            let moving: usize = places.iter().map(|place| place.waiting).sum();
            let held: usize = places.iter().filter_map(|place| Some(place.batch?.1)).sum();
            assert_eq!(count.is_over(), ended && moving + held == 0);
            assert_eq!(count.is_stalled(), ended && moving == 0 && held > 0);
            assert!(count.finished() < all - source || moving + held == 0);
        }
        assert_eq!(count.finished(), all);
    }

    #[test]
    fn simulated_cycles_end_exactly_when_nothing_is_inside() {
        crate::seeds::for_each(2_000, run);
    }
}
