use std::collections::BTreeMap;
use std::num::ParseFloatError;

use pipeln::ErrorKind;
use pipeln::tune::{Split, SplitRows, Splitter};

use crate::support::{assert_error, assert_mistake};

const LABELS: &[u8; 23] = b"bbabcabbcbabbacbbabcbab";

type Pairs = Vec<(Vec<usize>, Vec<usize>)>;

fn pairs(splitter: &Splitter, rows: usize) -> Pairs {
    splitter.split(rows).unwrap().iter().map(|s| (s.train().into(), s.test().into())).collect()
}

fn class_sizes(rows: &[usize]) -> [usize; 3] {
    b"abc".map(|class| rows.iter().filter(|&&row| LABELS[row] == class).count())
}

#[test]
fn splits_agree_with_scikit_learn() {
    let sklearn: BTreeMap<&str, Pairs> =
        serde_json::from_str(include_str!("fixtures/sklearn.json")).unwrap();
    let ours = [
        ("hold out", Splitter::hold_out(0.3)),
        ("k fold", Splitter::k_fold(5)),
        ("leave one out", Splitter::k_fold(23)),
        ("stratified", Splitter::k_fold(4).stratify(LABELS)),
        ("anchored", Splitter::walk_forward(7, 4)),
        ("gap", Splitter::walk_forward(5, 4).gap(2)),
        ("rolling", Splitter::walk_forward(5, 4).gap(2).rolling()),
    ];
    assert_eq!(BTreeMap::from(ours.map(|(name, splitter)| (name, pairs(&splitter, 23)))), sklearn);
}

#[test]
fn shuffled_folds_test_on_each_row_once_and_follow_their_seed() {
    for plain in [Splitter::k_fold(4), Splitter::k_fold(4).stratify(LABELS)] {
        let [a, b, c] = [1, 1, 2].map(|seed| pairs(&plain.clone().shuffle(seed), 23));
        assert!(a == b && a != c && a != pairs(&plain, 23));
        let mut tested: Vec<_> = a.iter().flat_map(|(_, test)| test.clone()).collect();
        tested.sort();
        assert!(tested.into_iter().eq(0..23));
        for (train, test) in a {
            assert!(train.len() + test.len() == 23 && test.iter().all(|row| !train.contains(row)));
        }
    }
}

#[test]
fn shuffling_keeps_the_classes_in_proportion() {
    let folds = Splitter::k_fold(4).stratify(LABELS);
    for (plain, shuffled) in pairs(&folds, 23).iter().zip(pairs(&folds.shuffle(3), 23)) {
        assert_eq!(class_sizes(&plain.1), class_sizes(&shuffled.1));
    }
    let hold_out = Splitter::hold_out(0.3).stratify(LABELS).shuffle(3);
    assert_eq!(class_sizes(&pairs(&hold_out, 23)[0].1), [2, 4, 1]);
}

#[test]
fn a_walk_forward_keeps_its_remainder_unless_told_to_drop_it() {
    let walk = Splitter::walk_forward(2, 2);
    assert_eq!(pairs(&walk, 5), [(vec![0, 1], vec![2, 3]), (vec![0, 1, 2, 3], vec![4])]);
    assert_eq!(pairs(&walk.drop_remainder(), 5), [(vec![0, 1], vec![2, 3])]);
    assert_eq!(pairs(&Splitter::walk_forward(1, usize::MAX), 3), [(vec![0], vec![1, 2])]);
}

#[test]
fn a_split_that_cannot_be_made_says_why() {
    for (splitter, rows, reason) in [
        (Splitter::hold_out(1.0), 9, "between 0 and 1"),
        (Splitter::hold_out(f64::NAN), 9, "between 0 and 1"),
        (Splitter::hold_out(0.5), 1, "none to train on"),
        (Splitter::hold_out(0.5), 0, "none to train on"),
        (Splitter::k_fold(1), 9, "not 1"),
        (Splitter::k_fold(10), 9, "not 10"),
        (Splitter::k_fold(2).stratify(LABELS), 9, "23 labels"),
        (Splitter::k_fold(2).gap(1), 9, "`gap`"),
        (Splitter::walk_forward(2, 0), 9, "at least one"),
        (Splitter::walk_forward(8, 2).drop_remainder(), 9, "needs 10"),
        (Splitter::walk_forward(2, 2).gap(usize::MAX), 9, "needs"),
        (Splitter::walk_forward(2, 2).shuffle(0), 9, "`shuffle`"),
    ] {
        assert_mistake(splitter.split(rows), &[reason]);
    }
}

#[test]
fn cross_validation_gives_back_the_users_error() {
    let error = Splitter::k_fold(2).try_cross_validate(4, |_| "x".parse()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Failed);
    assert!(error.downcast_ref::<ParseFloatError>().is_some());
}

#[test]
fn a_splitter_of_ones_own_is_checked_and_cross_validates() {
    struct Given(Vec<[Vec<usize>; 2]>);
    impl SplitRows for Given {
        fn split(&self, _: usize) -> Result<Vec<Split>, Box<dyn std::error::Error + Send + Sync>> {
            self.0.iter().cloned().map(|[train, test]| Ok(Split::new(train, test)?)).collect()
        }
    }
    let one = |train: &[usize], test: &[usize]| {
        Splitter::custom(Given(vec![[train.into(), test.into()]]))
    };
    let bootstrap = one(&[3, 0, 3], &[1]);
    assert_eq!(bootstrap.split(4).unwrap()[0].train(), [0, 3, 3]);
    assert_eq!(bootstrap.cross_validate(4, |split| split.test()[0] as f64).unwrap().mean(), 1.0);

    assert_mistake(bootstrap.split(3), &["cannot split 3 rows", "row 3"]);
    assert_mistake(bootstrap.shuffle(1).split(4), &["`shuffle`"]);
    assert_mistake(Splitter::custom(Given(vec![])).split(4), &["no splits"]);
    assert_error(
        one(&[0, 1], &[1]).split(4),
        ErrorKind::Failed,
        &["the splitter", "tests on row 1"],
    );
    assert_error(one(&[0], &[]).split(4), ErrorKind::Failed, &["a row to test on"]);
}
