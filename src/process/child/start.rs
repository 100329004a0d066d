//! How a process becomes a worker.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::events::Forwarding;
use super::link::{Parent, take_value};
use super::memory::MemoryLimit;
use super::serve::Setup;
use crate::Error;
use crate::process::sys::{Portable, worker};
use crate::process::transport::{Hello, Settings};
use crate::process::value::Value;

/// In a worker's environment until it has started. Its channel is its standard input.
const MARKER: &str = "PIPELN_WORKER";
const BEFORE_MAIN: &str = "before-main";
const IN_MAIN: &str = "in-main";

/// This program calls [`init`](super::init), so its workers should wait for that call.
static DEFERS: AtomicBool = AtomicBool::new(false);
/// This process was started as a worker, and waits for [`init`](super::init).
static WAITING: std::sync::Mutex<Option<Parent>> = std::sync::Mutex::new(None);

/// The variable that makes a worker of a new process.
pub(crate) fn marker() -> (&'static str, &'static str) {
    (MARKER, if DEFERS.load(Relaxed) { IN_MAIN } else { BEFORE_MAIN })
}

/// Runs before `main` in every program that links this crate.
#[allow(unsafe_code)]
#[ctor::ctor(unsafe)]
fn before_main() {
    let Some(marker) = std::env::var_os(MARKER) else { return };
    if !worker::can_connect() {
        return;
    }
    // So that the worker can start this program normally.
    // SAFETY: before `main`, nothing that could read the environment runs on another thread.
    unsafe { std::env::remove_var(MARKER) };
    if marker == BEFORE_MAIN {
        become_worker(connect());
    } else if marker == IN_MAIN
        && let Ok(mut waiting) = WAITING.lock()
    {
        *waiting = Some(connect());
    }
}

pub(crate) fn on_init() {
    DEFERS.store(true, Relaxed);
    if let Some(parent) = WAITING.lock().ok().and_then(|mut waiting| waiting.take()) {
        become_worker(parent);
    }
}

/// A worker whose `main` did not call `init` would otherwise start workers without end.
pub(crate) fn missed_init() -> bool {
    WAITING.lock().is_ok_and(|waiting| waiting.is_some())
}

fn connect() -> Parent {
    // Whoever starts a worker chooses the code that it runs, so it must have no more rights.
    if worker::is_privileged() {
        eprintln!("pipeln: a set-uid or set-gid program cannot be a worker process");
        std::process::exit(126);
    }
    Parent::connect().unwrap_or_else(|error| {
        eprintln!("pipeln: a worker process could not reach its parent: {error}");
        std::process::exit(125);
    })
}

fn become_worker(parent: Parent) -> ! {
    worker::run(|| live(parent));
    std::process::exit(0);
}

fn live(mut parent: Parent) {
    let (bytes, blocks) = parent.receive_owned();
    let mut rest = &bytes[..];
    let (hello, settings): (Hello, Settings) = take_value(&mut rest);
    let (start, mut bytes) = (bytes.len() - rest.len(), bytes);
    bytes.drain(..start);
    let value = Value::new(bytes, blocks);

    let limit_memory = |limit| {
        parent.borrower.fit_within(limit);
        MemoryLimit::start(limit, parent.notifier.clone())
    };
    let memory =
        match parent.watch().and_then(|()| settings.max_memory.map(limit_memory).transpose()) {
            Ok(memory) => memory,
            Err(cause) => return parent.answer(Err(Error::refused("start a thread", cause))),
        };
    if hello.timeout.is_some() {
        worker::count_resumptions();
    }
    let events = Forwarding::start(&settings.max_level, parent.notifier.clone());
    Portable::<_, ()>::from_parent(hello.serve).call(Setup {
        parent,
        hello,
        value,
        memory,
        events,
    });
}
