//! Running one test in a process of its own.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};

const MARKER: &str = "PIPELN_TEST_ALONE";

/// Whether this process was started for the running test alone.
pub fn is_alone() -> bool {
    std::env::var_os(MARKER).is_some()
}

/// The command that runs the calling test again, from `executable`.
pub fn rerun_from(executable: &Path) -> Command {
    let mut command = Command::new(executable);
    command.args([std::thread::current().name().unwrap(), "--exact", "--nocapture", "--quiet"]);
    command.env(MARKER, "1");
    command
}

pub fn rerun() -> Command {
    rerun_from(&std::env::current_exe().unwrap())
}

/// Runs `command`, which must succeed, and gives what it printed.
#[track_caller]
pub fn output(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let [out, err] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success(), "{}\n{out}\n{err}", output.status);
    out.into_owned()
}

/// Runs `test` where no other test adds to the counts or suffers from the limits.
#[track_caller]
pub fn alone(test: impl FnOnce()) {
    if is_alone() {
        return test();
    }
    assert!(output(&mut rerun()).contains("1 passed"));
}

/// A program in a process group or on a console of its own. A drop kills it.
pub struct Foreground {
    pub process: Child,
    output: BufReader<ChildStdout>,
}

impl Foreground {
    pub fn start(command: &mut Command) -> Self {
        #[cfg(unix)]
        crate::common::processes::heed_keyboard(std::os::unix::process::CommandExt::process_group(
            command, 0,
        ));
        #[cfg(windows)]
        std::os::windows::process::CommandExt::creation_flags(
            command,
            windows_sys::Win32::System::Threading::CREATE_NO_WINDOW,
        );
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut process = command.spawn().unwrap();
        Self { output: BufReader::new(process.stdout.take().unwrap()), process }
    }

    /// What follows `prefix` in the next line that has it; `None` at the end of the output.
    pub fn next_after(&mut self, prefix: &str) -> Option<String> {
        let mut lines = (&mut self.output).lines().map(Result::unwrap);
        lines.find_map(|line| Some(line.split_once(prefix)?.1.to_owned()))
    }

    pub fn press_ctrl_c(&self) {
        crate::common::processes::press_ctrl_c(self.process.id());
    }
}

impl Drop for Foreground {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
