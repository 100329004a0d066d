//! Results that wait for the consumer, with their marks.

use std::collections::VecDeque;

use crate::Result;
use crate::engine::{Chunk, Mark};

pub(crate) struct Marked<U> {
    results: Chunk<U>,
    /// Those of `results`, and those of what was given. `None` if the step is not traced.
    marks: Option<(VecDeque<Mark>, VecDeque<Mark>)>,
}

impl<U> Marked<U> {
    pub(crate) fn new(traced: bool) -> Self {
        Self { results: Chunk::new(), marks: traced.then(Default::default) }
    }

    pub(crate) fn len(&self) -> usize {
        self.results.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.results.is_empty()
    }

    pub(crate) fn push(&mut self, result: U) {
        self.results.push_back(result);
    }

    /// Says that the last `results` results stem from item `seq`.
    pub(crate) fn mark(&mut self, seq: u64, results: usize, end: Option<Result<()>>) {
        if let Some((waiting, _)) = self.marks.as_mut().filter(|_| results > 0 || end.is_some()) {
            waiting.push_back(Mark { seq, results, end });
        }
    }

    /// Gives up to `most` results, and says how many.
    pub(crate) fn give(&mut self, out: &mut Chunk<U>, most: usize) -> usize {
        let given = out.take_from(&mut self.results, most);
        if let Some((waiting, ready)) = &mut self.marks {
            let mut left = given;
            while let Some(mark) = waiting.pop_front_if(|mark| mark.results <= left) {
                left -= mark.results;
                ready.push_back(mark);
            }
            if let Some(mark) = waiting.front_mut().filter(|_| left > 0) {
                mark.results -= left;
                ready.push_back(Mark { seq: mark.seq, results: left, end: None });
            }
        }
        given
    }

    /// Moves out the marks of what was given.
    pub(crate) fn take_marks(&mut self, marks: &mut VecDeque<Mark>) {
        self.marks.iter_mut().for_each(|(_, ready)| marks.append(ready));
    }
}
