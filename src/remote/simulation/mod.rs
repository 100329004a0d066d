//! A pipeline's and its workers' real decisions, against a model of the broker, on a virtual clock.
//!
//! A seed picks the items, the workers, and which messages are lost, workers killed and stores
//! emptied. Faults stop after a while, and then the run must finish and leave nothing behind.

mod broker;
mod scenario;
mod world;

use scenario::Faults;
use world::World;

fn simulate(seed: u64, faults: Faults) -> World {
    let mut world = World::new(seed, faults);
    world.run();
    world
}

#[test]
fn without_faults_every_item_runs_once() {
    crate::seeds::for_each(25, |seed| {
        let world = simulate(seed, Faults::None);
        assert!(world.items.iter().all(|item| item.starts <= 1 && !item.crashed));
    });
}

#[test]
fn every_result_arrives_once_whatever_is_lost() {
    crate::seeds::for_each(60, |seed| drop(simulate(seed, Faults::Losses)));
}

#[test]
fn an_item_that_kills_its_workers_is_crashed_after_five_at_most_and_no_other_is() {
    crate::seeds::for_each(25, |seed| {
        for item in simulate(seed, Faults::Poison).items {
            assert_eq!(item.crashed, item.plan.kills);
            assert!(item.starts <= 5, "{} starts", item.starts);
        }
    });
}
