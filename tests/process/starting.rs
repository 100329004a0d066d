//! How a worker is started: from which file, in which state, and under which limits.

use std::path::PathBuf;

use pipeln::prelude::*;

use crate::alone::*;
use crate::common::processes::is_linux;
use crate::common::*;

/// Gives `step` one item for each call, and has a new worker run it.
fn ask_new_workers<U: process::Item>(
    step: pipeln::Step<(), U, pipeln::kind::Process>,
) -> impl FnMut() -> pipeln::Result<U> {
    let (ask, asked) = std::sync::mpsc::channel();
    let mut answers = (pipeln::from_iter(asked) | step.recycle_after(1)).into_iter();
    move || {
        ask.send(()).unwrap();
        answers.next().unwrap()
    }
}

watched! {
    #[allow(unsafe_code)]
    fn a_replacement_starts_as_the_first_worker_did() {
        alone(|| {
            let state = || (std::env::var("ADDED").ok(), std::env::var("PATH").ok(), std::env::current_dir().unwrap());
            let mut ask = ask_new_workers(process::map(|()| {
                (std::env::var("ADDED").ok(), std::env::var("PATH").ok(), std::env::current_dir().unwrap())
            }));
            let before = state();
            assert_eq!(ask().unwrap(), before);
            // SAFETY: the other threads are waiting, and use only Rust's own access to the environment.
            unsafe { std::env::set_var("ADDED", "1") };
            // SAFETY: as above.
            unsafe { std::env::remove_var("PATH") };
            std::env::set_current_dir(std::env::temp_dir()).unwrap();
            assert_eq!(ask().unwrap(), before);
        });
    }

    fn another_build_in_the_programs_place_is_never_run() {
        let exe: PathBuf = std::env::current_exe().unwrap();
        if is_alone() {
            let mut ask = ask_new_workers(process::map(|()| 7));
            assert_eq!(ask().unwrap(), 7);
            std::fs::rename(&exe, exe.with_extension("old")).unwrap();
            std::fs::copy(exe.with_extension("old"), &exe).unwrap();
            assert_eq!(ask().unwrap(), 7, "a copy is the same build");

            std::fs::rename(&exe, exe.with_extension("older")).unwrap();
            std::fs::copy(std::env::var_os("OTHER").unwrap(), &exe).unwrap();
            return match ask() {
                Ok(answer) => assert!(answer == 7 && is_linux()),
                Err(error) => assert!(error.to_string().contains("another build") && !is_linux(), "{error}"),
            };
        }
        let folder = tempfile::tempdir_in(exe.parent().unwrap()).unwrap();
        let program = folder.path().join(exe.file_name().unwrap());
        std::fs::hard_link(exe, &program).unwrap();
        assert!(output(rerun_from(&program).env("OTHER", example("blocking"))).contains("1 passed"));
    }

    fn a_worker_has_the_stack_of_a_main_thread() {
        let step = process::map(|at: usize| {
            let mut frame = [0u8; 4 << 20];
            std::hint::black_box(&mut frame)[at]
        });
        assert_eq!(([9] | step).wait().unwrap(), [0]);
    }

    #[cfg(target_os = "linux")]
    fn a_worker_has_the_programs_name() {
        fn name((): ()) -> String {
            std::fs::read_to_string("/proc/self/comm").unwrap()
        }
        assert_eq!(([()] | process::map(name)).wait().unwrap(), [name(())]);
    }

    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    fn a_program_that_its_loader_started_has_workers() {
        if is_alone() {
            std::env::set_current_dir("/").unwrap();
            let arguments = process::map(|()| std::env::args().skip(1).collect::<Vec<_>>());
            return assert!(([()] | arguments).wait().unwrap()[0].iter().cloned().eq(std::env::args().skip(1)));
        }
        let (maps, exe) = (std::fs::read_to_string("/proc/self/maps").unwrap(), std::env::current_exe().unwrap());
        let mut command = std::process::Command::new(maps.split_whitespace().find(|word| word.contains("/ld-")).unwrap());
        let test = rerun();
        command.args(["--library-path", "/nowhere"]).arg(std::path::Path::new(".").join(exe.file_name().unwrap()));
        command.args(test.get_args()).envs(test.get_envs().map(|(name, value)| (name, value.unwrap())));
        assert!(output(command.current_dir(exe.parent().unwrap())).contains("1 passed"));
    }

    #[cfg(unix)]
    fn a_limit_on_the_size_of_files_is_kept_or_named() {
        use pipeln::process::Buffer;
        use rustix::process::{Resource, Rlimit, setrlimit};

        alone(|| {
            let limit = |bytes| setrlimit(Resource::Fsize, Rlimit { current: Some(bytes), maximum: Some(bytes) }).unwrap();
            let echo = process::map(|buffer: Buffer<u8>| Buffer::from(&buffer[..]));
            for bytes in [1 << 20, 8 << 10] {
                limit(bytes);
                let items = [100_000, 3 << 20].map(|len| Buffer::from(vec![7; len]));
                assert!((items.clone() | echo.clone()).wait().unwrap() == items);
            }
            limit(1_000);
            let error = ([Buffer::default()] | echo).wait().unwrap_err();
            assert!(error.to_string().contains("ulimit -f"), "{error}");
        });
    }

    #[cfg(unix)]
    fn where_descriptors_are_scarce_a_worker_takes_two() {
        use rustix::process::{Resource, Rlimit, setrlimit};

        alone(|| {
            setrlimit(Resource::Nofile, Rlimit { current: Some(256), maximum: Some(256) }).unwrap();
            // The fallback for the waker takes a third.
            let workers = if is_linux() { 80 } else { 60 };
            assert_eq!(((0..500) | process::map(|x: u32| x).workers(workers)).wait().unwrap().len(), 500);
        });
    }
}
