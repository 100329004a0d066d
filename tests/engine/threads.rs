//! What only `thread` has: stacks, and threads that cannot be killed.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier, mpsc};
use std::time::Duration;

use pipeln::{ErrorKind, Limit, prelude::*};

use crate::common::*;

/// Uses about `kib` of stack.
fn descend(kib: usize) -> usize {
    let frame = std::hint::black_box([0u8; 8 << 10]);
    if kib <= 16 { frame.len() } else { descend(kib - 16).max(frame[1].into()) }
}

watched! {
    fn a_function_has_the_stack_of_a_main_thread_or_what_it_asks_for() {
        if std::env::var_os("RUST_MIN_STACK").is_none() {
            assert!(([6 << 10] | thread::map(descend)).wait().is_ok());
        }
        let replaced = thread::map(|kib: usize| if kib == 0 { std::thread::park_timeout(ms(3_000)); 0 } else { descend(kib) });
        let step = replaced.stack_size(64 << 20).timeout(ms(1_000)).skip_errors();
        assert_eq!(([0, 30 << 10] | step).wait().unwrap().len(), 1);
    }

    fn a_thread_that_was_given_up_keeps_its_permit_and_nothing_hangs() {
        let ((log, _folder), (errors, told)) = (Log::new(), mpsc::channel());
        let stuck = thread::with(log.clone()).each(|log, _: u64| {
            log.add("begun");
            eventually("the test ends", || log.count("go") == 1 || log.is_gone());
        });
        let limit = Limit::concurrent(2);
        for keyed in [false, true] {
            let step = stuck.clone().workers(8).timeout(ms(50));
            let step = if keyed { step.limit_by(&limit, |_| ()) } else { step.limit(&limit) };
            let errors = errors.clone();
            ((0..12) | step.on_error(move |error| errors.send(error.kind()).unwrap())).wait().unwrap();
            assert_eq!(told.try_iter().collect::<Vec<_>>(), [ErrorKind::TimedOut; 12]);
        }
        eventually("two ran under each limit", || log.count("begun") == 4);
        log.add("go");
        assert_eq!(((0..9) | thread::map(|x: u64| x).limit(&limit)).wait().unwrap().len(), 9);
    }

    fn is_cancelled_after_a_timeout_an_error_or_a_drop_and_nowhere_else() {
        let (seen, told) = mpsc::channel();
        let (begun, running) = mpsc::channel();
        let spin = thread::each(move |_: u64| {
            begun.send(()).unwrap();
            eventually("it is cancelled", pipeln::is_cancelled);
            seen.send(()).unwrap();
        });
        assert!(([0] | spin.clone().timeout(ms(10)).skip_errors()).wait().is_ok());
        assert!(([0] | spin.clone().timeout(ms(10))).serial().wait().is_err());
        assert_eq!(running.iter().take(2).count(), 2);

        let stage = ([0] | spin.clone()).start();
        running.recv().unwrap();
        drop(stage);
        let failing = [Ok(0), Err("no")].into_iter().inspect(move |item| item.err().iter().for_each(|_| running.recv().unwrap()));
        assert!((pipeln::try_from_iter(failing) | spin).wait().is_err());
        assert_eq!(told.iter().take(4).count(), 4);

        let asked = (0..999) | sync::map(|_: u64| pipeln::is_cancelled()) | thread::map(|x: bool| x || pipeln::is_cancelled());
        assert!(!asked.wait().unwrap().contains(&true) && !pipeln::is_cancelled());
    }

    fn with_endless_grace_no_function_runs_when_the_reader_has_the_error() {
        for timeout in [Duration::MAX, ms(200)] {
            let (running, all_in) = (Arc::new(AtomicUsize::new(0)), Barrier::new(3));
            let count = running.clone();
            let step = thread::try_each(move |x: u64| {
                count.fetch_add(1, SeqCst);
                all_in.wait();
                std::thread::sleep(ms(if x == 0 { 0 } else { 900 }));
                count.fetch_sub(1, SeqCst);
                if x == 0 && timeout == Duration::MAX { Err("no") } else { Ok(()) }
            });
            let stage = (0..3) | step.workers(3).timeout(timeout) | flow::take(9);
            assert!(stage.grace(Duration::MAX).wait().is_err());
            assert_eq!(running.load(SeqCst), 0);
        }
    }

    fn debug_shows_each_cause_once() {
        #[derive(Debug, thiserror::Error)]
        #[error("{0}")]
        struct Context(&'static str, #[source] Option<Box<Context>>);

        let wrap = |cause, text| Some(Box::new(Context(text, cause)));
        let fail = move |_: u8| Err::<(), _>(["no such file", "opening a.txt", "loading"].into_iter().fold(None, wrap).unwrap());
        let error = ([0] | thread::try_each(fail)).wait().unwrap_err();
        for cause in ["no such file", "opening a.txt", "loading"] {
            assert_eq!(format!("{error:?}").matches(cause).count(), 1, "{error:?}");
        }
        assert!(error.to_string().ends_with("failed: loading"));
    }
}
