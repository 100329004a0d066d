//! How many workers a step should have next, given how the last round went.
//!
//! Idle workers and workers beyond the cores go at once. Every other change is a trial, which is
//! undone unless the throughput bears it out. Trials that fail make the next one wait longer.

/// What a step did in a stretch of time with one number of workers.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Round {
    pub(crate) workers: usize,
    pub(crate) seconds: f64,
    pub(crate) done: u64,
    /// The mean number of workers that were working.
    pub(crate) busy: f64,
    /// The share of their work that was computing.
    pub(crate) computing: Option<f64>,
    /// The step alone kept all the cores busy.
    pub(crate) saturated: bool,
}

impl Round {
    const SHORTEST: f64 = 0.02;
    /// Workers must be idle for this long before they go, as starting one may be costly.
    const IDLE: f64 = 0.2;
    /// After this long, slow items are judged by less evidence.
    const LONG: f64 = 1.0;

    fn rate(&self) -> f64 {
        self.done as f64 / self.seconds
    }

    /// Whether there is `times` the least evidence for a rate.
    fn is_over(&self, times: f64) -> bool {
        let items_each = if self.seconds < Self::LONG * times { 2.0 } else { 1.0 };
        let items = (self.busy * items_each * times).max(1.0);
        // A handful of items give a coarse rate, so more are awaited if they come soon.
        let enough =
            self.done as f64 >= 12.0 * times || self.seconds >= 3.0 * Self::SHORTEST * times;
        self.seconds >= Self::SHORTEST * times && self.done as f64 >= items && enough
    }

    /// The workers that there is work for, with a margin.
    fn needed(&self) -> usize {
        (self.busy * 1.5).ceil() as usize
    }
}

#[derive(Debug)]
pub(crate) struct Autoscale {
    range: (usize, usize),
    cores: usize,
    /// The round before the change that is on trial.
    trial: Option<Round>,
    /// The next trial is one of growth.
    upwards: bool,
    /// Rounds until the next trial, and how many follow the next failure.
    rest: u32,
    next_rest: u32,
    /// The rate at which the rest began. Another means that the work has changed.
    settled: Option<f64>,
    /// The last known share of computing.
    computing: Option<f64>,
}

impl Autoscale {
    const FIRST_REST: u32 = 1;
    const LONGEST_REST: u32 = 16;

    pub(crate) fn new(range: (usize, usize), cores: usize) -> Self {
        let (rest, next_rest) = (0, Self::FIRST_REST);
        Self {
            range,
            cores,
            trial: None,
            upwards: true,
            rest,
            next_rest,
            settled: None,
            computing: None,
        }
    }

    /// Ends the round with a number of workers, or lets it go on.
    pub(crate) fn judge(&mut self, round: &Round) -> Option<usize> {
        let next = self.choose(round)?.clamp(self.range.0, self.range.1);
        self.computing = round.computing.or(self.computing);
        Some(next)
    }

    fn choose(&mut self, round: &Round) -> Option<usize> {
        let (workers, most) = (round.workers, self.most(round));
        if round.seconds >= Round::IDLE && round.needed() < workers {
            self.start_afresh();
            return Some(round.needed().max(workers / 2));
        }
        if workers > most && round.seconds >= 2.0 * Round::SHORTEST && round.done >= 4 {
            self.start_afresh();
            return Some(most);
        }
        if round.done == 0 && round.seconds >= Round::LONG && self.trial.is_none() {
            // Nothing is known of the work, but any work can use the cores.
            let cores = self.cores.min(most);
            return (workers < cores && round.needed() > workers).then_some(cores);
        }
        if round.needed() < workers || !round.is_over(1.0) {
            return None;
        }
        if self.work_has_changed(round) {
            // Part of this round was the old work, so it is no measure for the next.
            self.start_afresh();
            return Some(workers);
        }
        match self.trial {
            Some(before) if before.workers < workers => self.judge_growth(&before, round, most),
            Some(before) => self.judge_cut(&before, round),
            // Another step is the limit. Should this one become it, it must not be resting.
            None if round.busy < 0.75 * workers as f64 => {
                self.start_afresh();
                Some(workers)
            }
            // Once the climb is over, there is time for a good measure.
            None if self.has_settled() && !round.is_over(3.0) => None,
            None => Some(self.go_on(round, most)),
        }
    }

    /// As many as keep the cores busy.
    fn most(&self, round: &Round) -> usize {
        let most = match round.computing.or(self.computing) {
            Some(share) if share < 0.75 => (self.cores as f64 / share).ceil() as usize,
            Some(_) => self.cores,
            None => usize::MAX,
        };
        let most = if round.saturated { most.min(round.workers) } else { most };
        most.clamp(self.range.0, self.range.1)
    }

    fn judge_growth(&mut self, before: &Round, round: &Round, most: usize) -> Option<usize> {
        let gain = round.rate() / before.rate();
        let hoped = round.workers as f64 / before.workers as f64;
        // A small step needs more evidence, as chance alone can make up its gain.
        if gain - 1.0 >= 0.6 * (hoped - 1.0) && (hoped > 2.0 || round.is_over(2.0)) {
            self.start_afresh();
            return Some(self.grow(round, most));
        }
        // Chance must not end the climb.
        if !round.is_over(2.0) {
            return None;
        }
        self.give_up();
        let useful = if gain > 1.1 { before.workers as f64 * gain * 1.2 } else { 0.0 };
        Some((useful.ceil() as usize).clamp(before.workers, round.workers))
    }

    fn judge_cut(&mut self, before: &Round, round: &Round) -> Option<usize> {
        let loss = 1.0 - round.rate() / before.rate();
        let feared = 1.0 - round.workers as f64 / before.workers as f64;
        if loss > feared * if round.is_over(3.0) { 0.25 } else { 0.6 } {
            self.give_up();
            return Some(before.workers);
        }
        // The best rate stays the measure, so that small losses cannot add up.
        round
            .is_over(3.0)
            .then(|| self.shrink(if loss > 0.0 { before } else { round }, round.workers))
    }

    fn work_has_changed(&self, round: &Round) -> bool {
        let turned = round.computing.zip(self.computing).is_some_and(|(a, b)| (a - b).abs() > 0.4);
        let settled = self.settled.filter(|_| self.trial.is_none());
        turned || settled.is_some_and(|rate| !(0.5..2.0).contains(&(round.rate() / rate)))
    }

    fn go_on(&mut self, round: &Round, most: usize) -> usize {
        self.settled.get_or_insert(round.rate());
        if self.rest > 0 {
            self.rest -= 1;
            round.workers
        } else if self.upwards {
            self.grow(round, most)
        } else {
            self.shrink(round, round.workers)
        }
    }

    fn grow(&mut self, round: &Round, most: usize) -> usize {
        self.upwards = true;
        // After a failure the best count is near.
        let next = match round.computing.or(self.computing) {
            Some(_) if !self.has_settled() => round.workers.saturating_mul(4),
            _ => round.workers.saturating_add(round.workers.div_ceil(2)),
        };
        if round.workers >= most {
            self.give_up();
            return round.workers;
        }
        self.trial = Some(*round);
        next.min(most)
    }

    fn shrink(&mut self, measure: &Round, workers: usize) -> usize {
        self.upwards = false;
        let fits_cores = workers <= self.cores && self.computing.is_some_and(|share| share >= 0.75);
        if workers == self.range.0 || fits_cores {
            self.give_up();
            return workers;
        }
        self.trial = Some(Round { workers, ..*measure });
        workers - workers.div_ceil(4)
    }

    fn has_settled(&self) -> bool {
        self.next_rest > Self::FIRST_REST
    }

    fn start_afresh(&mut self) {
        *self = Self { computing: self.computing, ..Self::new(self.range, self.cores) };
    }

    /// Ends a trial, or forgoes one, and turns the other way.
    fn give_up(&mut self) {
        (self.trial, self.settled, self.upwards) = (None, None, !self.upwards);
        self.rest = self.next_rest;
        self.next_rest = (self.next_rest * 2).min(Self::LONGEST_REST);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CORES: usize = 8;

    /// A step whose items take `each` seconds, in a world that has room for `room` at once.
    #[derive(Clone, Copy)]
    struct World {
        each: f64,
        computing: f64,
        room: f64,
        /// Items a second that the input gives.
        supply: f64,
    }

    const WAITS: World = World { each: 0.01, computing: 0.0, room: 1e9, supply: 1e9 };
    const COMPUTES: World = World { computing: 1.0, room: CORES as f64, ..WAITS };

    struct Run {
        policy: Autoscale,
        workers: usize,
        noise: fastrand::Rng,
    }

    impl Run {
        fn new(range: (usize, usize), seed: u64) -> Self {
            let noise = fastrand::Rng::with_seed(seed);
            Self { policy: Autoscale::new(range, CORES), workers: range.0, noise }
        }

        /// The worker count at each step of 5 ms, and the share of the best rate that was reached.
        fn live(&mut self, world: World, seconds: f64) -> (Vec<usize>, f64) {
            let (mut counts, mut total, mut elapsed, mut done) = (Vec::new(), 0.0, 0.0, 0.0);
            for _ in 0..(seconds / 0.005) as usize {
                let workers = self.workers as f64;
                let capacity = workers.min(world.room) / world.each;
                let busy =
                    if world.supply < capacity { world.supply * world.each } else { workers };
                let items = capacity.min(world.supply) * 0.005 * (0.9 + 0.2 * self.noise.f64());
                (total, done, elapsed) = (total + items, done + items, elapsed + 0.005);
                let round = Round {
                    workers: self.workers,
                    seconds: elapsed,
                    done: done as u64,
                    busy,
                    computing: (done >= 1.0).then_some(world.computing),
                    saturated: false,
                };
                if let Some(next) = self.policy.judge(&round) {
                    (self.workers, elapsed, done) = (next, 0.0, done.fract());
                }
                counts.push(self.workers);
            }
            let best = (self.policy.range.1 as f64).min(world.room) / world.each;
            (counts, total / seconds / best.min(world.supply))
        }
    }

    fn median(counts: &[usize]) -> usize {
        let mut counts = counts.to_vec();
        counts.sort_unstable();
        counts[counts.len() / 2]
    }

    #[test]
    fn waiting_work_climbs_to_the_top_in_time() {
        for (seed, each) in (0..).zip([0.0005, 0.002, 0.01, 0.03]) {
            let (counts, share) = Run::new((1, 256), seed).live(World { each, ..WAITS }, 3.0);
            assert!(share > 0.85 && median(&counts) == 256, "{each}: {share}");
        }
    }

    #[test]
    fn computing_work_gets_the_cores_and_no_more() {
        let (counts, share) = Run::new((1, 256), 1).live(COMPUTES, 3.0);
        assert!(share > 0.9 && counts.iter().max() == Some(&CORES), "{share} {counts:?}");
    }

    #[test]
    fn it_settles_where_more_workers_stop_helping() {
        for (seed, room) in (0..50).zip([1.0, 3.0, 10.0, 24.0, 100.0].into_iter().cycle()) {
            let (counts, share) =
                Run::new((1, usize::MAX), seed).live(World { room, ..WAITS }, 10.0);
            assert!(
                share > 0.9 && median(&counts) as f64 <= 1.5 * room,
                "{room}: {share} {counts:?}"
            );
        }
    }

    #[test]
    fn it_follows_work_that_changes() {
        let mut run = Run::new((2, 128), 3);
        for (world, best) in [(COMPUTES, CORES), (WAITS, 128), (COMPUTES, CORES), (WAITS, 128)] {
            let (counts, share) = run.live(world, 2.0);
            assert!(share > 0.85 && median(&counts) == best, "{share} {counts:?}");
        }
        run.live(World { room: 10.0, ..WAITS }, 10.0);
        assert!(median(&run.live(World { room: 10.0, ..WAITS }, 5.0).0) <= 15);
    }

    #[test]
    fn a_round_in_which_the_work_changed_is_no_measure() {
        let mut policy = Autoscale::new((1, 64), 2);
        let mut judge = |done, computing| {
            let (seconds, busy, computing) = (0.1, 2.0, Some(computing));
            policy.judge(&Round { workers: 2, seconds, done, busy, computing, saturated: false })
        };
        assert_eq!(judge(200, 1.0), Some(2));
        assert_eq!(judge(150, 0.3), Some(2));
        assert_eq!(judge(20, 0.0), Some(8));
    }

    #[test]
    fn a_starved_step_shrinks_and_grows_again() {
        let mut run = Run::new((1, 64), 4);
        run.live(WAITS, 1.0);
        let (counts, share) = run.live(World { supply: 300.0, ..WAITS }, 4.0);
        assert!(share > 0.95 && median(&counts) <= 6, "{share} {counts:?}");
        run.live(World { supply: 0.0, ..WAITS }, 60.0);
        assert_eq!(run.workers, 1);
        assert!(run.live(WAITS, 2.0).1 > 0.8);

        let mut run = Run::new((8, 64), 4);
        run.live(World { supply: 200.0, ..WAITS }, 60.0);
        assert!(run.live(WAITS, 2.0).1 > 0.8);
    }

    #[test]
    fn a_step_that_becomes_the_limit_grows_at_once() {
        let mut run = Run::new((1, 64), 6);
        run.live(World { supply: 60.0, ..WAITS }, 10.0);
        assert_eq!(run.live(WAITS, 0.4).0.last(), Some(&64));
    }

    #[test]
    fn items_that_take_minutes_still_get_more_workers() {
        let (counts, _) = Run::new((1, 64), 5).live(World { each: 60.0, ..WAITS }, 300.0);
        assert_eq!((counts[400], counts.iter().max()), (CORES, Some(&64)));
    }
}
