//! Drives a [`Lineage`] with random chains, whose items overtake each other, fail, and give
//! results without end until they are cancelled.

use fastrand::Rng;

use super::lineage::Lineage;
use crate::Error;
use crate::engine::Mark;

/// An item in a step.
struct Item {
    step: usize,
    seq: u64,
    root: usize,
    /// `None` for results without end.
    left: Option<usize>,
}

/// What has really happened to a root, and what the lineage has said.
#[derive(Clone, Default, Debug, PartialEq)]
struct Account {
    results: usize,
    failed: bool,
    ended: bool,
}

fn run(seed: u64) {
    let rng = &mut Rng::with_seed(seed);
    let many: Vec<bool> = (0..rng.usize(1..5)).map(|_| rng.bool()).collect();
    let (mut lineage, roots) = (Lineage::new(many.clone()), rng.usize(..12));
    let mut given = vec![0; many.len()];
    let mut admit = |rng: &mut Rng, step: usize, root| {
        given[step] += 1;
        let left = if many[step] { Some(rng.usize(..4)) } else { Some(rng.usize(..8).min(1)) };
        let endless = many[step] && rng.u8(..8) == 0;
        Item { step, seq: given[step] - 1, root, left: left.filter(|_| !endless) }
    };
    let mut items: Vec<_> = (0..roots).map(|root| admit(rng, 0, root)).collect();
    let (mut real, mut said) = (vec![Account::default(); roots], vec![Account::default(); roots]);

    for event in 0.. {
        assert!(event < 100_000, "an endless item was never cancelled");
        let Some(at) = rng.choice(0..items.len()) else { break };
        let Item { step, seq, root, left } = items[at];
        let results = left.map_or(1, |left| rng.usize(..=left));
        items[at].left = left.map(|left| left - results);
        let ends = items[at].left == Some(0) && (results == 0 || rng.bool());
        let end = ends.then(|| if rng.u8(..6) == 0 { Err(Error::failed("no")) } else { Ok(()) });
        real[root].failed |= matches!(end, Some(Err(_)));
        if results == 0 && !ends {
            continue;
        }
        lineage.record(step, &mut Mark { seq, results, end });
        if ends {
            items.swap_remove(at);
        }
        match step + 1 == many.len() {
            true => real[root].results += results,
            false => (0..results).for_each(|_| items.push(admit(rng, step + 1, root))),
        }
        real[root].ended = items.iter().all(|item| item.root != root);

        for mark in lineage.marks().drain(..) {
            let said = &mut said[mark.seq as usize];
            assert!(!said.ended, "a mark after the last");
            said.results += mark.results;
            (said.ended, said.failed) = (mark.end.is_some(), matches!(mark.end, Some(Err(_))));
        }
        let failed = real[root].failed && real[root].ended;
        assert_eq!(said[root], Account { failed, ..real[root].clone() });

        if said[root].results >= 3 {
            lineage.cancel(root as u64);
        }
        for step in 0..many.len() {
            for seq in lineage.cancellations(step).drain(..) {
                let item = items.iter_mut().find(|item| (item.step, item.seq) == (step, seq));
                let item = item.expect("only an item that has not ended is cancelled");
                assert!(said[item.root].results >= 3, "an item of another root was cancelled");
                item.left = Some(0);
            }
        }
    }
    assert!(lineage.is_empty() && said.iter().all(|root| root.ended));
}

#[test]
fn simulated_chains_account_for_every_item() {
    crate::seeds::for_each(2_000, run);
}
