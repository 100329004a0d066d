//! Hold-out and k-fold. Without labels, all rows are of one class.

use super::rows::Split;
use crate::tune::random::Random;

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Rows {
    pub(super) seed: Option<u64>,
    /// Each row's class, numbered in the order of first appearance.
    pub(super) classes: Option<Vec<usize>>,
}

impl Rows {
    pub(super) fn hold_out(&self, fraction: f64, rows: usize) -> Result<Vec<Split>, String> {
        if !(fraction > 0.0 && fraction < 1.0) {
            return Err(format!("the fraction to test on must be between 0 and 1, not {fraction}"));
        }
        let wanted = (fraction * rows as f64).ceil() as usize;
        if wanted >= rows {
            return Err(format!("testing on {fraction} of them leaves none to train on"));
        }
        // Each class gets its share rounded down, and the largest remainders get one more.
        let mut classes = self.by_class(rows)?;
        let share = |class: &Vec<usize>| class.len() as u128 * wanted as u128;
        let whole = |class: &Vec<usize>| (share(class) / rows as u128) as usize;
        classes.sort_by_key(|class| std::cmp::Reverse(share(class) % rows as u128));
        let spare = wanted - classes.iter().map(whole).sum::<usize>();

        let mut is_test = vec![false; rows];
        for (rank, class) in classes.iter().enumerate() {
            let count = whole(class) + usize::from(rank < spare);
            class.iter().rev().take(count).for_each(|&row| is_test[row] = true);
        }
        Ok(vec![partition(rows, |row| is_test[row])])
    }

    pub(super) fn k_fold(&self, folds: usize, rows: usize) -> Result<Vec<Split>, String> {
        if folds < 2 || folds > rows {
            return Err(format!("there must be from 2 folds to one for each row, not {folds}"));
        }
        // Going round the folds through one class after the other evens out both the folds and each
        // class. Sorting a class's folds then gives each fold a run of its rows.
        let mut next_fold = (0..folds).cycle();
        let mut fold_of = vec![0; rows];
        for class in self.by_class(rows)? {
            let mut assigned: Vec<_> = next_fold.by_ref().take(class.len()).collect();
            assigned.sort_unstable();
            class.into_iter().zip(assigned).for_each(|(row, fold)| fold_of[row] = fold);
        }
        Ok((0..folds).map(|fold| partition(rows, |row| fold_of[row] == fold)).collect())
    }

    fn by_class(&self, rows: usize) -> Result<Vec<Vec<usize>>, String> {
        let mut classes = match &self.classes {
            None => vec![(0..rows).collect()],
            Some(labels) if labels.len() != rows => {
                return Err(format!("there are {} labels to stratify by", labels.len()));
            }
            Some(labels) => {
                let mut classes = vec![Vec::new(); labels.iter().max().map_or(0, |last| last + 1)];
                labels.iter().enumerate().for_each(|(row, &class)| classes[class].push(row));
                classes
            }
        };
        if let Some(seed) = self.seed {
            let mut random = Random::new(seed, 0);
            classes.iter_mut().for_each(|class| random.shuffle(class));
        }
        Ok(classes)
    }
}

fn partition(rows: usize, is_test: impl Fn(usize) -> bool) -> Split {
    let (test, train) = (0..rows).partition(|&row| is_test(row));
    Split { train, test }
}
