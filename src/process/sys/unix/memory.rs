//! Memory that processes can share.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::OpenOptionsExt;
use std::ptr::NonNull;

use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};
use rustix::process::{Resource, getrlimit};

/// A file of zeroes with no name, which is gone once no process has it open or mapped.
pub(crate) struct SharedFile {
    pub(super) fd: OwnedFd,
    pub(super) len: usize,
}

impl SharedFile {
    /// The longest that one may be. To ask the system for more would end the program by `SIGXFSZ`.
    pub(crate) fn longest() -> usize {
        let limit = getrlimit(Resource::Fsize).current;
        limit.and_then(|limit| limit.try_into().ok()).unwrap_or(usize::MAX)
    }

    pub(crate) fn create(len: usize) -> io::Result<Self> {
        let longest = Self::longest();
        if len > longest {
            let cause = format!(
                "shared memory needs a file size limit (`ulimit -f`) of {len} bytes, and it is {longest}"
            );
            return Err(io::Error::new(io::ErrorKind::FileTooLarge, cause));
        }
        #[cfg(target_os = "linux")]
        if super::portable::is_linux() {
            use rustix::fs::{MemfdFlags, SealFlags};

            let fd = rustix::fs::memfd_create(
                "pipeln",
                MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING,
            )?;
            rustix::fs::ftruncate(&fd, len as u64)?;
            // So that a worker cannot shrink it under the parent.
            rustix::fs::fcntl_add_seals(
                &fd,
                SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL,
            )?;
            return Ok(Self { fd, len });
        }
        let name = format!("pipeln-{}-{:x}", std::process::id(), fastrand::u64(..));
        let path = std::env::temp_dir().join(name);
        let file = std::fs::File::options()
            .read(true)
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(&path)?;
        std::fs::remove_file(path)?;
        file.set_len(len as u64)?;
        Ok(Self { fd: file.into(), len })
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// `offset` is a multiple of 64 KiB.
    pub(crate) fn map(&self, offset: usize, len: usize) -> io::Result<Mapping> {
        assert!(offset <= self.len && len <= self.len - offset);
        let (anywhere, access) = (std::ptr::null_mut(), ProtFlags::READ | ProtFlags::WRITE);
        // SAFETY: the system chooses the address, so no existing mapping is touched.
        let start =
            unsafe { mmap(anywhere, len, access, MapFlags::SHARED, &self.fd, offset as u64)? };
        let start = NonNull::new(start.cast()).ok_or(io::ErrorKind::AddrNotAvailable)?;
        Ok(Mapping { start, len })
    }

    /// Gives the system back the pages of a range that nobody uses, and says whether the range
    /// now reads as zeroes. `whole` maps all of the file.
    pub(crate) fn discard(&self, _whole: &Mapping, offset: usize, len: usize) -> bool {
        #[cfg(target_os = "linux")]
        {
            use rustix::fs::FallocateFlags;

            let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            let punched = rustix::fs::fallocate(&self.fd, punch, offset as u64, len as u64).is_ok();
            punched && super::portable::is_linux()
        }
        #[cfg(target_vendor = "apple")]
        {
            use std::os::fd::AsRawFd;

            let (fp_offset, fp_length) = (offset as libc::off_t, len as libc::off_t);
            let hole = libc::fpunchhole_t { fp_flags: 0, reserved: 0, fp_offset, fp_length };
            // SAFETY: the command takes a pointer to this struct, and only reads it.
            unsafe { libc::fcntl(self.fd.as_raw_fd(), libc::F_PUNCHHOLE, &raw const hole) };
            // The manual promises nothing of pages that are mapped.
            false
        }
        #[cfg(not(any(target_os = "linux", target_vendor = "apple")))]
        {
            let _ = (offset, len);
            false
        }
    }
}

pub(crate) struct Mapping {
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: a mapping belongs to no thread, and this type only hands out its address.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    #[inline]
    pub(crate) fn start(&self) -> NonNull<u8> {
        self.start
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and every borrow of it has ended.
        let _ = unsafe { munmap(self.start.as_ptr().cast(), self.len) };
    }
}
