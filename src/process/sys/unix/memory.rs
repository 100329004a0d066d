//! Memory that processes can share.

use std::io;
use std::os::fd::OwnedFd;
use std::ptr::NonNull;

use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

/// A file with no name, which is gone once no process has it open or mapped.
pub(crate) struct SharedFile(pub(super) OwnedFd);

impl SharedFile {
    pub(crate) fn create(len: usize) -> io::Result<Self> {
        nameless_file(len as u64).map(Self)
    }

    pub(crate) fn map(&self, len: usize) -> io::Result<Mapping> {
        if usize::try_from(rustix::fs::fstat(&self.0)?.st_size) != Ok(len) {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the system chooses the address, so no existing mapping is touched.
        let start =
            unsafe { mmap(std::ptr::null_mut(), len, access, MapFlags::SHARED, &self.0, 0)? };
        let start = NonNull::new(start.cast()).ok_or(io::ErrorKind::AddrNotAvailable)?;
        Ok(Mapping { start, len })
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

/// Sealed, so that a worker cannot shrink it under the parent.
#[cfg(target_os = "linux")]
fn nameless_file(size: u64) -> io::Result<OwnedFd> {
    use rustix::fs::{MemfdFlags, SealFlags};

    let file = rustix::fs::memfd_create("pipeln", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?;
    rustix::fs::ftruncate(&file, size)?;
    rustix::fs::fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
    Ok(file)
}

#[cfg(not(target_os = "linux"))]
fn nameless_file(size: u64) -> io::Result<OwnedFd> {
    use std::os::unix::fs::OpenOptionsExt;

    let name = format!("pipeln-{}-{:x}", std::process::id(), fastrand::u64(..));
    let path = std::env::temp_dir().join(name);
    let file =
        std::fs::File::options().read(true).write(true).create_new(true).mode(0o600).open(&path)?;
    std::fs::remove_file(path)?;
    file.set_len(size)?;
    Ok(file.into())
}
