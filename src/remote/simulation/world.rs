//! The events of a simulated run, and what must hold throughout and at its end.

use std::collections::BTreeMap;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes};
use fastrand::Rng;

use super::broker::{Broker, LIMITS, Sent};
use super::scenario::{Faults, MAX_MESSAGE, Plan, Scenario};
use crate::ErrorKind;
use crate::remote::nats::ConsumerLimits;
use crate::remote::pipeline::{self, ItemEvent, ResultReceiver, RunState};
use crate::remote::wire::{self, Ending, Notice, Report};
use crate::remote::worker::{self, Delivery, InFlight, MessageKey, Outcome, WorkerState};

const RUN: u64 = 7;
/// Far more than the slowest scenario needs once its faults have stopped.
const TIME_LIMIT: Duration = Duration::from_secs(3600);
/// How long after the last result anything may still be at the broker or on a worker.
const TIDY_LIMIT: Duration = Duration::from_secs(60);

type Event = Box<dyn FnOnce(&mut World)>;

pub(super) struct Item {
    pub(super) plan: Plan,
    pub(super) starts: u32,
    pub(super) crashed: bool,
    read: u64,
}

struct Machine {
    state: WorkerState,
    in_flight: InFlight,
    slots: usize,
    first_release: bool,
    up_since: Instant,
    /// The places of the items that its step has been told to cancel.
    cancelled: Vec<u64>,
}

pub(super) struct World {
    rng: Rng,
    scenario: Scenario,
    start: Instant,
    now: Instant,
    /// By their time, and then in the order in which they were made.
    events: BTreeMap<(Instant, u64), Event>,
    /// For events, machines and objects.
    next_number: u64,
    broker: Broker,
    run: RunState,
    up_since: Instant,
    pub(super) items: Vec<Item>,
    submitted: usize,
    reading: BTreeMap<u64, ResultReceiver>,
    machines: BTreeMap<u64, Machine>,
}

impl World {
    pub(super) fn new(seed: u64, faults: Faults) -> Self {
        let (mut rng, now) = (Rng::with_seed(seed), Instant::now());
        let scenario = Scenario::new(&mut rng, faults);
        let settings = pipeline::Settings {
            job: "job",
            timeout: None,
            give_up_after: Duration::from_secs(600),
            queue: LIMITS,
            object_capacity: u64::MAX,
        };
        let item = |&plan| Item { plan, starts: 0, crashed: false, read: 0 };
        let mut world = Self {
            rng,
            start: now,
            now,
            events: BTreeMap::new(),
            next_number: 0,
            broker: Broker::new(scenario.lease, scenario.capacity),
            run: RunState::new(settings, now),
            up_since: now,
            items: scenario.plans.iter().map(item).collect(),
            submitted: 0,
            reading: BTreeMap::new(),
            machines: BTreeMap::new(),
            scenario,
        };
        for (slots, first_release) in world.scenario.machines.clone() {
            world.join(slots, first_release);
        }
        world.plan_fault(Duration::from_millis(100));
        world
    }

    /// Moves only to events and to the deadlines that the parts give, so a missing one is a hang.
    pub(super) fn run(&mut self) {
        let mut last_unfinished = self.now;
        loop {
            self.poll_pipeline();
            Vec::from_iter(self.machines.keys().copied())
                .into_iter()
                .for_each(|id| self.poll_machine(id));
            self.poll_broker();

            if self.submitted < self.items.len() || !self.reading.is_empty() {
                assert!(
                    self.now - self.start < TIME_LIMIT,
                    "unfinished: {:?}",
                    self.reading.keys()
                );
                last_unfinished = self.now;
            } else if self.broker.is_empty()
                && self.machines.values().all(|it| it.in_flight.is_empty())
            {
                return;
            }
            assert!(self.now - last_unfinished < TIDY_LIMIT, "something is left behind");

            let deadlines = self.machines.values().map(|it| it.state.deadline(&it.in_flight));
            let deadlines = deadlines.chain(self.broker.deadline());
            let next = deadlines.fold(self.run.deadline(self.now), Instant::min);
            match self.events.first_entry().filter(|event| event.key().0 <= next) {
                Some(event) => {
                    self.now = event.key().0;
                    event.remove()(self);
                }
                None => self.now = self.now.max(next),
            }
        }
    }

    fn number(&mut self) -> u64 {
        self.next_number += 1;
        self.next_number
    }

    fn after(&mut self, delay: Duration, event: impl FnOnce(&mut Self) + 'static) {
        let key = (self.now + delay, self.number());
        self.events.insert(key, Box::new(event));
    }

    fn is_faulty(&self) -> bool {
        self.now - self.start < self.scenario.faulty_for
    }

    /// Sends a message over the network, and says whether it will arrive.
    fn send(&mut self, arrive: impl FnOnce(&mut Self) + 'static) -> bool {
        let arrives = !(self.is_faulty() && self.rng.f64() < self.scenario.loss);
        if arrives {
            self.after(self.scenario.latency, arrive);
        }
        arrives
    }

    /// Asks the broker something that is asked again until it is answered.
    fn call<R: 'static>(
        &mut self,
        ask: impl FnOnce(&mut Broker) -> R + 'static,
        answered: impl FnOnce(&mut Self, R) + 'static,
    ) {
        self.after(self.scenario.latency, |world| {
            let answer = ask(&mut world.broker);
            world.after(world.scenario.latency, |world| answered(world, answer));
        });
    }

    /// Runs `f` unless the machine has been killed.
    fn on_machine(&mut self, id: u64, f: impl FnOnce(&mut WorkerState, &mut InFlight, Instant)) {
        if let Some(machine) = self.machines.get_mut(&id) {
            f(&mut machine.state, &mut machine.in_flight, self.now);
        }
    }

    fn consumer(&self) -> ConsumerLimits {
        let Scenario { lease, max_batch, .. } = self.scenario;
        ConsumerLimits { lease, max_batch, max_expires: Duration::MAX }
    }

    fn join(&mut self, slots: usize, first_release: bool) {
        let (id, consumer, now) = (self.number(), self.consumer(), self.now);
        let give_up_after = Duration::from_secs(600);
        let settings =
            worker::Settings { job: "job", id, give_up_after, max_payload: MAX_MESSAGE, consumer };
        let (state, in_flight) =
            (WorkerState::new(settings, now, now), InFlight::new(slots, consumer.lease));
        let machine = Machine {
            state,
            in_flight,
            slots,
            first_release,
            up_since: now,
            cancelled: Vec::new(),
        };
        self.machines.insert(id, machine);
    }

    fn kill(&mut self, id: u64) {
        let Some(Machine { slots, first_release, .. }) = self.machines.remove(&id) else { return };
        self.broker.disconnect(id);
        let delay = Duration::from_millis(self.rng.u64(..3000));
        self.after(delay, move |world| world.join(slots, first_release));
    }

    /// Faults come further and further apart, so that short runs and long ones all meet some.
    fn plan_fault(&mut self, within: Duration) {
        let delay = within.mul_f64(self.rng.f64());
        self.after(delay, move |world| {
            if !world.is_faulty() {
                return;
            }
            let (now, id) =
                (world.now, world.rng.choice(world.machines.keys()).copied().unwrap_or(0));
            match world.rng.u8(..3) {
                0 => world.kill(id),
                1 => {
                    world.broker.disconnect(id);
                    world.machines.entry(id).and_modify(|machine| machine.up_since = now);
                }
                _ => {
                    world.broker.restart_empty();
                    world.up_since = now;
                    world.machines.values_mut().for_each(|machine| machine.up_since = now);
                }
            }
            world.plan_fault(within * 2);
        });
    }

    fn poll_broker(&mut self) {
        for (id, sent) in self.broker.poll(self.now) {
            self.send(move |world| {
                let first_release = world.machines.get(&id).is_some_and(|it| it.first_release);
                world.on_machine(id, |state, in_flight, now| match sent {
                    Sent::Expired { unfilled } => state.request_ended(Some(unfilled), None, now),
                    Sent::Message { seq, count, payload } => {
                        let mut payload = payload.to_vec();
                        if first_release && payload[wire::HEADER - 1] > 1 {
                            payload[wire::HEADER - 1] = u8::MAX;
                        }
                        let key = MessageKey {
                            stream_seq: seq,
                            run: RUN,
                            id: wire::id_of(&payload).unwrap(),
                        };
                        let delivery = Delivery { key, reply: seq.to_string().into(), count };
                        state.delivered(in_flight, delivery, payload.into(), now);
                    }
                });
            });
        }
    }

    fn poll_pipeline(&mut self) {
        for (id, receiver) in std::mem::take(&mut self.reading) {
            if self.read(id, &receiver) {
                self.reading.insert(id, receiver);
            }
        }
        while self.submitted < self.items.len() && self.reading.len() < self.scenario.in_flight {
            let (id, (sender, receiver)) =
                (self.submitted as u64, pipeline::channel(Default::default()));
            let mut bytes = id.to_be_bytes().to_vec();
            bytes.resize(self.items[self.submitted].plan.size, 0);
            self.run.submit(id, bytes.into(), sender, self.now);
            self.reading.insert(id, receiver);
            self.submitted += 1;
        }
        for action in self.run.poll(Some(self.up_since), self.now).unwrap() {
            self.act_for_pipeline(action);
        }
    }

    /// Checks that the item's results come in turn, and says whether more are to come.
    fn read(&mut self, id: u64, receiver: &ResultReceiver) -> bool {
        let item = &mut self.items[id as usize];
        while item.plan.withdrawn_after != Some(item.read) {
            match receiver.poll_next(&mut Context::from_waker(Waker::noop())) {
                Poll::Pending => return true,
                Poll::Ready(Some(ItemEvent::Result(bytes))) => {
                    assert_eq!(bytes, result(id, item.read));
                    item.read += 1;
                }
                Poll::Ready(Some(ItemEvent::Parked)) => self.run.resume(id),
                Poll::Ready(Some(ItemEvent::End(Ok(())))) => {
                    assert_eq!(item.read, item.plan.results, "item {id}");
                    return false;
                }
                Poll::Ready(Some(ItemEvent::End(Err(error)))) => {
                    assert_eq!(error.kind(), ErrorKind::Crashed, "{error}");
                    item.crashed = true;
                    return false;
                }
                Poll::Ready(None) => panic!("item {id} has no end"),
            }
        }
        self.run.withdraw(id);
        false
    }

    fn act_for_pipeline(&mut self, action: pipeline::Action) {
        use pipeline::Action::*;
        match action {
            Publish { number, message } => drop(self.send(move |world| {
                let stored = world.broker.publish(message, world.now);
                world.send(move |world| world.run.confirmed(number, stored, world.now));
            })),
            Upload { id, body, cost } => {
                let name = self.number().to_string();
                let uploaded =
                    move |world: &mut Self, name| world.run.uploaded(id, cost, name, world.now);
                self.call(|broker| broker.upload(name, body), uploaded);
            }
            Remove(orphan) => {
                let name = orphan.name.clone();
                self.call(
                    move |broker| broker.objects.remove(&name),
                    move |world, _| {
                        world.run.removed(orphan.cost);
                        drop(orphan.held);
                    },
                );
            }
            Audit { .. } => {
                self.call(
                    |broker| broker.state(),
                    |world, state| world.run.audited(Ok(state), false, world.now),
                );
            }
            Measure => unreachable!("the model is of one server"),
            Withdraw(ids) => {
                let deaf = |machine: &Machine| machine.first_release;
                for id in Vec::from_iter(
                    self.machines.iter().filter(|(_, it)| !deaf(it)).map(|(id, _)| *id),
                ) {
                    let notice = Notice::Withdrawn(RUN, ids.clone());
                    self.send(move |world| {
                        world.on_machine(id, |state, it, now| state.notice(it, notice, now))
                    });
                }
            }
        }
    }

    fn poll_machine(&mut self, id: u64) {
        let (now, Some(machine)) = (self.now, self.machines.get_mut(&id)) else { return };
        let Machine { state, in_flight, up_since, cancelled, .. } = machine;
        let mut actions = state.poll(in_flight, false, Some(*up_since), now).unwrap();
        let mut started = Vec::new();
        while let Some((ticket, mut bytes)) = in_flight.admit(now) {
            started.extend(in_flight.start(ticket, now).zip(Some(bytes.get_u64())));
        }
        cancelled.extend(std::iter::from_fn(|| in_flight.next_unwanted()));
        actions.extend(state.poll(in_flight, false, Some(*up_since), now).unwrap());

        for (reply, ack) in in_flight.take_acks() {
            self.send(move |world| world.broker.ack(reply.parse().unwrap(), ack, world.now));
        }
        actions.into_iter().for_each(|action| self.act_for_machine(id, action));
        for (seq, item) in started {
            self.items[item as usize].starts += 1;
            self.work(id, seq, item, 0);
        }
    }

    /// Has an item give its `nth` result, or end, when that has taken its time.
    fn work(&mut self, id: u64, seq: u64, item: u64, nth: u64) {
        let plan = self.items[item as usize].plan;
        self.after(plan.step, move |world| {
            let Some(machine) = world.machines.get_mut(&id) else { return };
            if plan.kills {
                world.kill(id);
            } else if nth == plan.results || machine.cancelled.contains(&seq) {
                machine.in_flight.add_ending(seq, Ending::Done, world.now);
            } else {
                machine.in_flight.add_result(seq, Ok(result(item, nth)), world.now);
                world.work(id, seq, item, nth + 1);
            }
        });
    }

    fn act_for_machine(&mut self, id: u64, action: worker::Action) {
        use worker::Action::*;
        match action {
            Pull(request) => {
                assert!(request.messages <= self.scenario.max_batch);
                self.send(move |world| {
                    if world.machines.contains_key(&id) {
                        world.broker.pull(id, request.messages, world.now + request.expires);
                    }
                });
            }
            Report { report, item_time, .. } => {
                let item_time = (!self.machines[&id].first_release).then_some(item_time);
                self.report(id, report, item_time);
            }
            Download { ticket, name } => {
                self.call(
                    move |broker| broker.objects.get(&name).cloned(),
                    move |world, body| {
                        world.on_machine(id, |_, it, now| {
                            WorkerState::downloaded(it, ticket, Ok(body), now)
                        });
                    },
                );
            }
            Repair => self.call(
                |_| (),
                move |world, ()| {
                    let limits = world.consumer();
                    world.on_machine(id, |state, in_flight, now| {
                        state.repaired(in_flight, limits, now)
                    });
                },
            ),
            CountRuns(_) => {
                self.on_machine(id, |state, in_flight, _| state.counted_runs(in_flight, 1))
            }
            Purge(_) => self.call(Broker::purge, |_, ()| ()),
        }
    }

    fn report(&mut self, id: u64, report: Report, item_time: Option<Duration>) {
        let finish = move |world: &mut Self, outcome| {
            world.on_machine(id, |state, in_flight, now| {
                state.reported(in_flight, RUN, outcome, now)
            });
        };
        let time_out = move |world: &mut Self| {
            let outcome = if world.rng.bool() { Outcome::Unanswered } else { Outcome::Interrupted };
            let delay = Duration::from_millis(world.rng.u64(..12_000));
            world.after(delay, move |world| finish(world, outcome));
        };
        let body = Bytes::from(report.write());
        let arrives = self.send(move |world| {
            let report = Report::read(body).unwrap();
            let answer = world.run.report(report, item_time, world.up_since, world.now);
            if !world.send(move |world| finish(world, Outcome::Decisions(answer.0))) {
                time_out(world);
            }
        });
        if !arrives {
            time_out(self);
        }
    }
}

fn result(id: u64, nth: u64) -> Bytes {
    [id, nth].map(u64::to_be_bytes).concat().into()
}
