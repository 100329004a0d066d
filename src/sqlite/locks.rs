//! Locks that survive a program's reading its own database as a plain file.
//!
//! SQLite takes POSIX locks, and a process loses all of those on a file when it closes any
//! descriptor of it. Another program then takes itself for the only user: it resets the shared
//! index, deletes the log, or writes at the same time. A job that walks a folder is enough.
//!
//! Linux has locks that belong to an open file description, and that conflict with POSIX locks as
//! those do with each other. So SQLite's `open`, `fcntl` and `close` are wrapped, and for a
//! protected file its locks are taken on one description that is kept here. As SQLite expects, the
//! process is then still a single owner. All other files are left to POSIX locks.
#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::ffi::{CStr, OsStr, c_char, c_int};
use std::fs::File;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, OnceLock, PoisonError};

use rusqlite::ffi;

type Open = unsafe extern "C" fn(*const c_char, c_int, c_int) -> c_int;
type Close = unsafe extern "C" fn(c_int) -> c_int;
type Fcntl = unsafe extern "C" fn(c_int, c_int, ...) -> c_int;
/// What is called as an [`Fcntl`]. Every 64-bit ABI of Linux passes these three alike either way.
type FixedFcntl = unsafe extern "C" fn(c_int, c_int, usize) -> c_int;
type AnyCall = unsafe extern "C" fn();

/// What SQLite called before.
static WRAPPED: OnceLock<(Open, Fcntl, Close)> = OnceLock::new();
static FILES: Mutex<Files> = Mutex::new(Files { protected: Vec::new(), owners: BTreeMap::new() });

struct Files {
    /// The real path of each open database, once for each connection.
    protected: Vec<PathBuf>,
    /// For each of SQLite's descriptors of a protected file, what holds its locks.
    owners: BTreeMap<c_int, Arc<Owner>>,
}

/// It is closed with SQLite's last descriptor of the file, when POSIX locks would end too.
struct Owner {
    file: File,
    inode: (u64, u64),
}

fn files() -> MutexGuard<'static, Files> {
    FILES.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Protects the descriptors that SQLite opens for one database while this lives.
pub(super) struct Protection(Option<PathBuf>);

impl Protection {
    /// `path` is absolute, and its folder exists.
    pub(super) fn of(path: &Path) -> Self {
        static INSTALLED: LazyLock<bool> = LazyLock::new(|| !is_portable() && install().is_some());
        let real = real_path(path).filter(|_| *INSTALLED);
        files().protected.extend(real.clone());
        Self(real)
    }

    pub(super) fn holds(&self) -> bool {
        self.0.is_some()
    }
}

impl Drop for Protection {
    fn drop(&mut self) {
        let protected = &mut files().protected;
        if let Some(index) = protected.iter().position(|path| Some(path) == self.0.as_ref()) {
            protected.swap_remove(index);
        }
    }
}

/// The switch with which the tests do without what only Linux has.
fn is_portable() -> bool {
    std::env::var_os("PIPELN_PORTABLE").is_some_and(|value| value == "1")
}

/// The path with no links in it, as SQLite opens it, even if the file has yet to be made.
fn real_path(path: &Path) -> Option<PathBuf> {
    const MAX_LINKS: usize = 40;
    let follow = |link: &PathBuf| Some(link.parent()?.join(link.read_link().ok()?));
    let target = std::iter::successors(Some(path.to_owned()), follow).take(MAX_LINKS).last()?;
    Some(target.parent()?.canonicalize().ok()?.join(target.file_name()?))
}

fn install() -> Option<()> {
    // SAFETY: the name is a C string, and a VFS that SQLite has built in lives for ever.
    let (vfs, methods) = unsafe {
        let vfs = ffi::sqlite3_vfs_find(c"unix".as_ptr());
        (vfs, *vfs.as_ref().filter(|vfs| vfs.iVersion >= 3)?)
    };
    let (get, set) = (methods.xGetSystemCall?, methods.xSetSystemCall?);
    // SAFETY: each function is given the type with which SQLite calls it. A connection on another
    // thread sees either the old function or its wrapper, and those do the same for its files.
    unsafe {
        use std::mem::transmute;
        let wrapped = (
            transmute::<AnyCall, Open>(get(vfs, c"open".as_ptr())?),
            transmute::<AnyCall, Fcntl>(get(vfs, c"fcntl".as_ptr())?),
            transmute::<AnyCall, Close>(get(vfs, c"close".as_ptr())?),
        );
        WRAPPED.set(wrapped).ok()?;
        set(vfs, c"close".as_ptr(), Some(transmute::<Close, AnyCall>(close)));
        set(vfs, c"fcntl".as_ptr(), Some(transmute::<FixedFcntl, AnyCall>(fcntl)));
        set(vfs, c"open".as_ptr(), Some(transmute::<Open, AnyCall>(open)));
    }
    Some(())
}

unsafe extern "C" fn open(path: *const c_char, flags: c_int, mode: c_int) -> c_int {
    // SAFETY: these are SQLite's own arguments, and the path is a C string.
    let (fd, path) =
        unsafe { (WRAPPED.wait().0(path, flags, mode), CStr::from_ptr(path).to_bytes()) };
    if fd >= 0 {
        // Only the database and its shared index are ever locked.
        let database = Path::new(OsStr::from_bytes(path.strip_suffix(b"-shm").unwrap_or(path)));
        let path = Path::new(OsStr::from_bytes(path));
        let mut files = files();
        if files.protected.iter().any(|protected| protected == path || protected == database) {
            // SAFETY: it has just been opened, and SQLite does not have it yet.
            let owner = files.owner_for(unsafe { BorrowedFd::borrow_raw(fd) }, path);
            files.owners.extend(owner.map(|owner| (fd, owner)));
        }
    }
    fd
}

impl Files {
    /// `None` leaves the descriptor to POSIX locks, as where the kernel has no others.
    fn owner_for(&self, fd: BorrowedFd<'_>, path: &Path) -> Option<Arc<Owner>> {
        let inode = inode_of(fd)?;
        if let Some(owner) = self.owners.values().find(|owner| owner.inode == inode) {
            return Some(owner.clone());
        }
        // SAFETY: all zeros are a valid `flock`, which asks about a read lock on the whole file.
        let supported = unsafe {
            let mut lock: libc::flock = std::mem::zeroed();
            libc::fcntl(fd.as_raw_fd(), libc::F_OFD_GETLK, &raw mut lock) == 0
        };
        if !supported {
            return None;
        }
        // Not a copy of `fd`: that may be read-only, and a later connection may need to write.
        let file =
            File::options().read(true).write(true).open(path).or_else(|_| File::open(path)).ok()?;
        (inode_of(&file)? == inode).then(|| Arc::new(Owner { file, inode }))
    }
}

fn inode_of(fd: impl std::os::fd::AsFd) -> Option<(u64, u64)> {
    rustix::fs::fstat(fd).ok().map(|stat| (stat.st_dev, stat.st_ino))
}

unsafe extern "C" fn fcntl(fd: c_int, command: c_int, argument: usize) -> c_int {
    let on_description = match command {
        libc::F_GETLK => Some(libc::F_OFD_GETLK),
        libc::F_SETLK => Some(libc::F_OFD_SETLK),
        libc::F_SETLKW => Some(libc::F_OFD_SETLKW),
        _ => None,
    };
    let owner = on_description.and_then(|_| files().owners.get(&fd).cloned());
    let wrapped = WRAPPED.wait().1;
    // SAFETY: these are SQLite's own arguments. With a command about locks, the third points to a
    // `flock` of its own, whose `l_pid` it does not set and which must be 0 here.
    unsafe {
        match on_description.zip(owner) {
            Some((command, owner)) => {
                (*std::ptr::with_exposed_provenance_mut::<libc::flock>(argument)).l_pid = 0;
                wrapped(owner.file.as_raw_fd(), command, argument)
            }
            None => wrapped(fd, command, argument),
        }
    }
}

unsafe extern "C" fn close(fd: c_int) -> c_int {
    // First, as the number may be used again at once.
    files().owners.remove(&fd);
    // SAFETY: this is SQLite's own argument.
    unsafe { WRAPPED.wait().2(fd) }
}
