//! What happened in a run, and what should have.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};

use pipeln::{ErrorKind, Limit};

use crate::common::{Log, ms};

/// A number that stems from these two, and in practice from no others.
pub fn mix(a: u64, b: u64) -> u64 {
    let scramble = |seed| fastrand::Rng::with_seed(seed).u64(..);
    scramble(scramble(a) ^ b) >> 1
}

/// An item that may reach some point of the pipeline. No two there have the same number.
#[derive(Clone, Copy, Debug)]
pub struct Due {
    pub id: u64,
    /// It must, unless that stretch of the pipeline is stopped first.
    pub certain: bool,
    /// Order holds only within a lane: one input of a `concat`, or one key of a `key_by`.
    pub lane: u64,
}

/// The items that may reach some point of the pipeline.
#[derive(Clone)]
pub struct Expected {
    pub items: Vec<Due>,
    /// They come in this order.
    pub in_order: bool,
}

impl Expected {
    /// If the stretch was `stopped`, results may be missing, but those in order only at the end.
    pub fn assert_met_by(&self, results: &[u64], stopped: bool) {
        let places: HashMap<_, _> =
            self.items.iter().enumerate().map(|(at, due)| (due.id, at)).collect();
        let (mut seen, mut reached) = (HashSet::new(), HashMap::new());
        for id in results {
            let at = *places.get(id).unwrap_or_else(|| panic!("{id} should not have come out"));
            assert!(seen.insert(id), "item {id} came out twice");
            let before = reached.insert(self.items[at].lane, at);
            assert!(!self.in_order || before < Some(at), "item {id} is out of order");
        }
        for (at, due) in self.items.iter().enumerate() {
            let passed = self.in_order && reached.get(&due.lane) > Some(&at);
            let owed = due.certain && (passed || !stopped);
            assert!(!owed || seen.contains(&due.id), "{due:?} is lost");
        }
    }
}

/// A step's number and an item's.
pub type Key = (u64, u64);

#[derive(Clone, Default)]
pub struct Notes {
    pub dropped: Vec<(Key, ErrorKind)>,
    /// What has left each piece whose results cannot be foretold, by the piece's number.
    pub passed: HashMap<u64, Vec<u64>>,
}

/// What the steps of a run share, and where they note what they do.
#[derive(Clone)]
pub struct Ledger {
    /// A line for each attempt.
    pub attempts: Log,
    /// A line for each attempt of the items that fail only once, kept short for them to read.
    pub stumbles: Log,
    pub notes: Arc<Mutex<Notes>>,
    pub limits: [Limit; 4],
}

/// The ledger of a run that is over.
pub struct Record {
    pub attempts: HashMap<Key, usize>,
    pub dropped: HashMap<Key, ErrorKind>,
    pub passed: HashMap<u64, Vec<u64>>,
    /// Workers were killed from outside, so any item may have crashed.
    pub killed: bool,
    /// A `stop_on` may have fired.
    pub drained: bool,
}

impl Ledger {
    /// The ledger, and the folders that hold it.
    pub fn new() -> (Self, impl Sized) {
        let ((attempts, first), (stumbles, second)) = (Log::new(), Log::new());
        let limits = [
            Limit::concurrent(1),
            Limit::concurrent(3),
            Limit::rate(500, ms(10)),
            Limit::burst(200, ms(10)),
        ];
        (Self { attempts, stumbles, notes: Arc::default(), limits }, (first, second))
    }

    pub fn note_passed(&self, piece: u64, ids: &[u64]) {
        self.notes.lock().unwrap().passed.entry(piece).or_default().extend(ids);
    }

    pub fn was_dropped(&self, key: Key, kind: ErrorKind) -> bool {
        self.notes.lock().unwrap().dropped.contains(&(key, kind))
    }

    /// A path of a piece's own, which goes with the ledger.
    #[cfg(feature = "checkpoint")]
    pub fn file(&self, piece: u64) -> std::path::PathBuf {
        self.attempts.path().with_file_name(piece.to_string())
    }

    pub fn close(&self, killed: bool, drained: bool) -> Record {
        let Notes { dropped, passed } = self.notes.lock().unwrap().clone();
        let mut record =
            Record { attempts: HashMap::new(), dropped: HashMap::new(), passed, killed, drained };
        for (key, kind) in dropped {
            assert!(record.dropped.insert(key, kind).is_none(), "{key:?} was reported twice");
        }
        for line in self.attempts.lines() {
            // A worker that is killed while it writes leaves a torn line.
            let fields: Vec<_> = line.rsplit('#').next().unwrap().split(' ').collect();
            let key = (fields[0].parse().unwrap(), fields[1].parse().unwrap());
            *record.attempts.entry(key).or_default() += 1;
        }
        record
    }
}
