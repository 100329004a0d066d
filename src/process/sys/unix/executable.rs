//! How to start the running build again.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use super::image;

pub(crate) struct Executable {
    program: PathBuf,
    /// Those that come before the program's own, from `argv[0]` on.
    arguments: Vec<OsString>,
    /// The file that is run, if another build can take its place.
    replaceable: Option<PathBuf>,
}

impl Executable {
    pub(crate) fn find() -> io::Result<Self> {
        #[cfg(target_os = "linux")]
        if let Some(found) = linux::find() {
            return found;
        }
        std::env::current_exe().map(Self::at)
    }

    fn at(path: PathBuf) -> Self {
        let name = std::env::args_os().next().unwrap_or_default();
        Self { replaceable: Some(path.clone()), program: path, arguments: vec![name] }
    }

    /// A command with the program's own arguments, and an empty environment.
    pub(crate) fn command(&self) -> Command {
        let mut command = Command::new(&self.program);
        command.arg0(&self.arguments[0]).args(&self.arguments[1..]);
        command.args(std::env::args_os().skip(1)).env_clear();
        command
    }

    /// An error if the command would run another build.
    pub(crate) fn check(&self) -> io::Result<()> {
        let Some(path) = &self.replaceable else { return Ok(()) };
        image::signature().map_or(Ok(()), |signature| signature.check(path))
    }
}

#[cfg(target_os = "linux")]
mod linux {
    use std::ffi::{CStr, OsStr};
    use std::os::unix::ffi::OsStrExt;
    use std::path::Path;

    use super::super::portable::is_linux;
    use super::*;

    /// The file that the kernel started, even if it has been replaced since.
    const RUNNING: &str = "/proc/self/exe";

    pub(super) fn find() -> Option<io::Result<Executable>> {
        let has_proc = Path::new(RUNNING).exists();
        if has_proc && image::was_started_by_loader() {
            Some(through_loader())
        } else if has_proc && is_linux() {
            Some(Ok(Executable { replaceable: None, ..Executable::at(RUNNING.into()) }))
        } else if has_proc {
            None
        } else {
            Some(std::path::absolute(path_given_to_exec()?).map(Executable::at))
        }
    }

    fn path_given_to_exec() -> Option<&'static OsStr> {
        // SAFETY: the entry is null, or a string that the kernel put on the first stack.
        let path = unsafe {
            let path = libc::getauxval(libc::AT_EXECFN) as *const libc::c_char;
            (!path.is_null()).then(|| CStr::from_ptr(path))?
        };
        Some(OsStr::from_bytes(path.to_bytes()))
    }

    /// The kernel started the loader, which took its own options and the program's path off the
    /// arguments. That path may be relative to a folder that the program has left.
    fn through_loader() -> io::Result<Executable> {
        let line = std::fs::read("/proc/self/cmdline")?;
        let words: Vec<_> = line.split_inclusive(|&byte| byte == 0).collect();
        let loaders = words.len().saturating_sub(std::env::args_os().len()).max(1);
        let word = |word: &&[u8]| OsStr::from_bytes(word.strip_suffix(&[0]).unwrap_or(word)).into();
        let mut arguments: Vec<OsString> = words.iter().take(loaders).map(word).collect();

        let maps = std::fs::read("/proc/self/maps")?;
        let path = maps.split(|&byte| byte == b'\n').find_map(|line| {
            let start = line.split(|&byte| byte == b'-').next()?;
            let start = usize::from_str_radix(str::from_utf8(start).ok()?, 16).ok()?;
            let path = &line[line.iter().position(|&byte| byte == b'/')?..];
            let path = path.strip_suffix(b" (deleted)").unwrap_or(path);
            image::is_in_executable(start).then(|| PathBuf::from(OsStr::from_bytes(path)))
        });
        let path = path.ok_or_else(|| io::Error::other("the program's file could not be found"))?;
        arguments.push(path.clone().into());
        Ok(Executable { program: RUNNING.into(), arguments, replaceable: Some(path) })
    }
}
