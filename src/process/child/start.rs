//! How a process becomes a worker.

use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::link::Parent;
use crate::process::sys::{self, Portable, die, is_privileged};
use crate::process::transport::{self, Hello, Value};
use crate::{Error, codec};

/// In a worker's environment until it has started. Its socket is its standard input.
const MARKER: &str = "PIPELN_WORKER";
const BEFORE_MAIN: &str = "before-main";
const IN_MAIN: &str = "in-main";

/// This program calls [`init`](super::init), so its workers should wait for that call.
static DEFERS: AtomicBool = AtomicBool::new(false);
/// This process was started as a worker, and waits for [`init`](super::init).
static WAITING: OnceLock<()> = OnceLock::new();

/// The variable that makes a worker of a new process.
pub(crate) fn marker() -> (&'static str, &'static str) {
    (MARKER, if DEFERS.load(Relaxed) { IN_MAIN } else { BEFORE_MAIN })
}

/// Runs before `main` in every program that links this crate.
#[allow(unsafe_code)]
#[ctor::ctor(unsafe)]
fn before_main() {
    let Some(marker) = std::env::var_os(MARKER) else { return };
    // So that the worker can start this program normally.
    // SAFETY: before `main`, nothing that could read the environment runs on another thread.
    unsafe { std::env::remove_var(MARKER) };
    if !sys::stdin_is_channel() {
        return;
    }
    if marker == IN_MAIN {
        let _ = WAITING.set(());
    } else if marker == BEFORE_MAIN {
        become_worker();
    }
}

pub(crate) fn on_init() {
    if !DEFERS.swap(true, Relaxed) && WAITING.get().is_some() {
        become_worker();
    }
}

/// A worker whose `main` did not call `init` would otherwise start workers without end.
pub(crate) fn missed_init() -> bool {
    WAITING.get().is_some() && !DEFERS.load(Relaxed)
}

fn become_worker() -> ! {
    // Whoever starts a worker chooses the code that it runs, so it must have no more rights.
    if is_privileged() {
        eprintln!("pipeln: a set-uid or set-gid program cannot be a worker process");
        std::process::exit(126);
    }
    sys::prepare_worker();
    let mut parent = Parent::connect().unwrap_or_else(|error| {
        eprintln!("pipeln: a worker process could not reach its parent: {error}");
        std::process::exit(125);
    });
    let mut message = Vec::new();
    parent.receive(&mut message);
    let mut rest = &message[..];
    let hello =
        transport::take(&mut rest).ok().flatten().and_then(|hello| codec::decode(hello).ok());
    let Some(hello): Option<Hello> = hello else { die() };
    message.drain(..message.len() - rest.len());

    match parent.watch() {
        Ok(()) => Portable::<_, ()>::from_parent(hello.serve).call((
            parent,
            hello,
            Value::from_bytes(message),
        )),
        Err(cause) => parent.answer(Err(Error::refused("start a thread", cause))),
    }
    std::process::exit(0);
}
