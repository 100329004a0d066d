//! Walk-forward splits, which never train on what comes after the test.

use super::rows::Split;

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Walk {
    pub(super) train: usize,
    pub(super) test: usize,
    pub(super) gap: usize,
    pub(super) rolling: bool,
    pub(super) drop_remainder: bool,
}

impl Walk {
    pub(super) fn split(&self, rows: usize) -> Result<Vec<Split>, String> {
        if self.train == 0 || self.test == 0 {
            return Err(
                "a walk-forward needs at least one row to train on and one to test on".into()
            );
        }
        let shortest = if self.drop_remainder { self.test } else { 1 };
        let first = self.train.saturating_add(self.gap);
        let needed = first.saturating_add(shortest);
        if rows < needed {
            return Err(format!("the first split needs {needed}"));
        }
        let splits = (first..=rows - shortest).step_by(self.test).map(|start| {
            let oldest = if self.rolling { start - first } else { 0 };
            let train = (oldest..start - self.gap).collect();
            Split { train, test: (start..rows).take(self.test).collect() }
        });
        Ok(splits.collect())
    }
}
