//! Programs that are stopped, or that fork.

use pipeln::{ErrorKind, prelude::*};
use rustix::process::{Pid, Signal, WaitOptions, waitpid};

use crate::alone::*;
use crate::common::processes::signal;
use crate::common::*;

watched! {
    fn the_time_for_which_the_program_was_stopped_counts_toward_no_timeout() {
        if is_alone() {
            let work = |x: u32| {
                println!("begun {x}");
                (0..30).for_each(|_| std::thread::sleep(ms(10)));
            };
            let first = move |x| { work(x); x + 1 };
            let stage = [0] | thread::map(first).timeout(ms(2_000)) | sync::map(work).timeout(ms(2_000));
            return assert_eq!(stage.wait().unwrap(), [()]);
        }
        let mut program = Foreground::start(&mut rerun());
        for _ in 0..2 {
            program.next_after("begun").unwrap();
            signal(program.process.id(), Signal::STOP);
            std::thread::sleep(ms(2_500));
            signal(program.process.id(), Signal::CONT);
        }
        assert!(program.next_after("1 passed").is_some());
    }

    #[allow(unsafe_code)]
    fn a_forked_child_runs_threads_and_is_told_that_it_has_no_runtime() {
        alone(|| {
            let threads = thread::map(|x: u32| x).workers(2).timeout(PATIENCE) | flow::keep_latest(99);
            let steps = [threads, task::map(async |x: u32| x).workers(8).boxed()];
            let outcomes = || steps.clone().map(|step| ((0..99) | step).wait().map(|all| all.len()).map_err(|error| error.kind()));
            assert_eq!(outcomes(), [Ok(99), Ok(99)]);
            std::thread::sleep(ms(500));
            // SAFETY: the other threads are asleep and hold no lock, and the child ends by `_exit`.
            let child = unsafe { libc::fork() };
            if child == 0 {
                // SAFETY: an alarm and an exit have no preconditions.
                unsafe {
                    libc::alarm(50);
                    libc::_exit(i32::from(outcomes() != [Ok(99), Err(ErrorKind::Config)]));
                }
            }
            let (_, status) = waitpid(Pid::from_raw(child), WaitOptions::empty()).unwrap().unwrap();
            assert_eq!(status.exit_status(), Some(0));
        });
    }
}
