//! Files that are read-only, and programs that read their own checkpoint or study as a plain file.
//!
//! A test that needs a program runs itself again, and plays that part when it finds [`FILE`] set.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use pipeln::ErrorKind::Storage;
use pipeln::{checkpoint, prelude::*};

use crate::alone::rerun;
use crate::common::*;
use crate::support::*;

const FILE: &str = "PIPELN_TEST_FILE";

fn file_to_play_with() -> Option<PathBuf> {
    std::env::var_os(FILE).map(Into::into)
}

fn program(path: &Path) -> Command {
    let mut command = rerun();
    command.env(FILE, path);
    command
}

/// Makes this process one to which permissions apply.
#[allow(unsafe_code)]
fn give_up_root() {
    const NOBODY: libc::uid_t = 65534;
    // SAFETY: neither call touches memory.
    unsafe { assert!(libc::geteuid() != 0 || libc::setuid(NOBODY) == 0) }
}

fn names(folder: &Path) -> Vec<PathBuf> {
    sorted(fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect())
}

/// Runs the calling test again for each way in which `file` can be read-only, with the side files
/// that it has now and with fewer. The folder must not change.
fn in_read_only_copies(file: &Path, side_files: &[&str]) {
    for (file_mode, folder_mode) in [(0o444, 0o777), (0o444, 0o555), (0o666, 0o555)] {
        let folder = tempfile::tempdir().unwrap();
        for suffix in [""].iter().chain(side_files) {
            let copy = folder.path().join(format!("copy{suffix}"));
            fs::copy(format!("{}{suffix}", file.display()), &copy).unwrap();
            fs::set_permissions(copy, Permissions::from_mode(file_mode)).unwrap();
        }
        let before = names(folder.path());
        fs::set_permissions(&folder, Permissions::from_mode(folder_mode)).unwrap();
        let output = program(&folder.path().join("copy")).output().unwrap();
        fs::set_permissions(&folder, Permissions::from_mode(0o700)).unwrap();
        assert!(
            output.status.success(),
            "{file_mode:o} {folder_mode:o} {side_files:?}: {output:?}"
        );
        assert_eq!(names(folder.path()), before);
    }
}

watched! {
    fn a_read_only_checkpoint_gives_its_keys_and_results() {
        if let Some(path) = file_to_play_with() {
            give_up_root();
            assert_eq!(checkpoint::keys(&path).unwrap()[0].items(), 3);
            let step = thread::map(|_: u64| 0).checkpoint(&path, KEY);
            return assert_eq!(((0..3) | step).wait().unwrap(), [1u64, 2, 3]);
        }
        let (job, (sender, items)) = (Job::new(), pipeln::channel(3));
        let mut results = (items | thread::map(|x: u64| x + 1).checkpoint(&job.path, KEY)).into_iter();
        for x in 0..3 {
            sender.blocking_send(x).unwrap();
            results.next().unwrap().unwrap();
        }
        // The results are still in the log, as after a kill.
        in_read_only_copies(&job.path, &["-wal", "-shm"]);
        in_read_only_copies(&job.path, &["-wal"]);
        drop((sender, results));
        eventually("the file is closed", || job.files() == 1);
        in_read_only_copies(&job.path, &[]);
    }

    fn a_write_to_a_read_only_checkpoint_says_why_it_fails() {
        if let Some(path) = file_to_play_with() {
            give_up_root();
            assert_error(checkpoint::remove(&path, KEY), Storage, &["read-only"]);
            let step = thread::map(|x: u64| x).checkpoint(&path, KEY);
            return assert_error(([9] | step).wait(), Storage, &["read-only"]);
        }
        let job = Job::with([1], |x| x);
        eventually("the file is closed", || job.files() == 1);
        in_read_only_copies(&job.path, &[]);
    }

    #[cfg(feature = "tune")]
    fn a_read_only_study_loads() {
        if let Some(path) = file_to_play_with() {
            give_up_root();
            return assert!(pipeln::tune::Study::load(path).unwrap().best().unwrap().is_some());
        }
        in_read_only_copies(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/tune/fixtures/study-v1.db"), &[]);
    }
}

mod a_program_that_reads_its_own_folder {
    use std::io::{BufRead, BufReader, Write};
    use std::process::Stdio;

    use super::*;

    const ROUNDS: u64 = 4;
    const EACH_ROUND: u64 = 50;

    fn locks_survive() -> bool {
        cfg!(all(target_os = "linux", target_pointer_width = "64"))
            && std::env::var_os("PIPELN_PORTABLE").is_none()
    }

    /// The program's part: stores some items, reads every file beside `path`, and waits to go on.
    fn store_and_read(path: &Path, mut store_one: impl FnMut()) {
        for _ in 0..ROUNDS {
            (0..EACH_ROUND).for_each(|_| store_one());
            names(path.parent().unwrap()).into_iter().for_each(|name| drop(fs::read(name)));
            println!("\nread");
            std::io::stdin().read_line(&mut String::new()).unwrap();
        }
    }

    /// Has `count` open and close the file after each round, and kills the program after the last.
    fn visit_and_kill(count: impl Fn(&Path) -> u64) {
        let folder = tempfile::tempdir().unwrap();
        // Through a link to a file that has yet to be made.
        let (link, mut command) =
            (folder.path().join("link"), program(&folder.path().join("link")));
        std::os::unix::fs::symlink("file.db", &link).unwrap();
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
        for round in 1..=ROUNDS {
            assert!(lines.any(|line| line == "read"), "it died: {:?}", child.wait());
            assert_eq!(count(&link), round * EACH_ROUND);
            if locks_survive() {
                // Any other user of SQLite deletes the log when it takes itself for the last.
                let other = rusqlite::Connection::open(&link).unwrap();
                other.query_row("SELECT count(*) FROM sqlite_schema", [], |_| Ok(())).unwrap();
            }
            if round < ROUNDS {
                writeln!(child.stdin.as_ref().unwrap()).unwrap();
            }
        }
        child.kill().unwrap();
        child.wait().unwrap();
        assert_eq!(count(&link), ROUNDS * EACH_ROUND);
    }

    watched! {
        fn loses_no_result() {
            if let Some(path) = file_to_play_with() {
                let (sender, items) = pipeln::channel(1);
                let mut results = (items | thread::map(|x: u64| x).checkpoint(&path, KEY)).into_iter();
                return store_and_read(&path, || {
                    sender.blocking_send(0).unwrap();
                    results.next().unwrap().unwrap();
                });
            }
            visit_and_kill(|path| checkpoint::keys(path).unwrap()[0].items());
        }

        #[cfg(feature = "tune")]
        fn loses_no_trial() {
            use pipeln::tune::{Distribution, Sampler, Space, Study};
            if let Some(path) = file_to_play_with() {
                let space = Space::new().add("x", Distribution::int(0..=1_000_000));
                let study = Study::minimize(space).sampler(Sampler::random()).open(&path).unwrap();
                return store_and_read(&path, || drop(study.tell(&study.ask().unwrap().unwrap(), 0.0).unwrap()));
            }
            visit_and_kill(|path| Study::load(path).unwrap().records().unwrap().len() as u64);
        }
    }
}
