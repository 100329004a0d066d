//! Memory that processes can share.

use std::io;
use std::os::windows::io::{AsRawHandle, OwnedHandle};
use std::ptr::{NonNull, null};

use windows_sys::Win32::Foundation::INVALID_HANDLE_VALUE;
use windows_sys::Win32::System::Memory::{
    CreateFileMappingW, FILE_MAP_WRITE, MEM_RESET, MEMORY_MAPPED_VIEW_ADDRESS, MapViewOfFile,
    PAGE_READWRITE, UnmapViewOfFile, VirtualAlloc, VirtualUnlock,
};

use super::handle::own;

/// A file mapping of zeroes with no name, which is gone once no process has it open or mapped.
pub(crate) struct SharedFile {
    pub(super) handle: OwnedHandle,
    pub(super) len: usize,
}

/// The high and the low word.
fn split(number: usize) -> (u32, u32) {
    ((number as u64 >> 32) as u32, number as u32)
}

impl SharedFile {
    /// The longest that one may be.
    pub(crate) fn longest() -> usize {
        usize::MAX
    }

    pub(crate) fn create(len: usize) -> io::Result<Self> {
        let (high, low) = split(len);
        // SAFETY: with no file it is backed by the paging file, and the handle is new.
        let handle = unsafe {
            own(CreateFileMappingW(
                INVALID_HANDLE_VALUE,
                null(),
                PAGE_READWRITE,
                high,
                low,
                null(),
            ))?
        };
        Ok(Self { handle, len })
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// `offset` is a multiple of 64 KiB.
    pub(crate) fn map(&self, offset: usize, len: usize) -> io::Result<Mapping> {
        assert!(offset <= self.len && len <= self.len - offset);
        let (high, low) = split(offset);
        // SAFETY: the system chooses the address, so no existing mapping is touched.
        let view =
            unsafe { MapViewOfFile(self.handle.as_raw_handle(), FILE_MAP_WRITE, high, low, len) };
        NonNull::new(view.Value.cast()).map(Mapping).ok_or_else(io::Error::last_os_error)
    }

    /// Lets the system take the pages of a range that nobody uses, and says whether the range now
    /// reads as zeroes. `whole` maps all of the file.
    pub(crate) fn discard(&self, whole: &Mapping, offset: usize, len: usize) -> bool {
        // SAFETY: the range is within a view of the paging file, and its contents are not needed.
        unsafe {
            let start = whole.0.as_ptr().add(offset).cast();
            VirtualAlloc(start, len, MEM_RESET, PAGE_READWRITE);
            // For pages that are not locked, this takes them out of the resident set.
            VirtualUnlock(start, len);
        }
        false
    }
}

pub(crate) struct Mapping(NonNull<u8>);

// SAFETY: a mapping belongs to no thread, and this type only hands out its address.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    #[inline]
    pub(crate) fn start(&self) -> NonNull<u8> {
        self.0
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the start of the view, and every borrow of it has ended.
        unsafe { UnmapViewOfFile(MEMORY_MAPPED_VIEW_ADDRESS { Value: self.0.as_ptr().cast() }) };
    }
}
