//! The running executable, and how to start it again.

use std::io;
use std::path::PathBuf;

use windows_sys::Win32::System::LibraryLoader::GetModuleHandleW;

use super::command::Command;
use crate::process::sys::signature::Signature;

/// Where the DOS header has the offset of the NT headers.
const NT_HEADERS_AT: usize = 0x3c;

/// Where the NT headers have the size of the image, in 32 and 64 bits alike.
const IMAGE_LEN_AT: usize = 24 + 56;

/// The NT headers up to `BaseOfCode`: the linker's time stamp or hash, the sizes of code and data,
/// and the entry point. The loader rewrites `ImageBase`, which follows.
const UNCHANGING_LEN: usize = 24 + 24;

pub(crate) struct Executable(PathBuf);

impl Executable {
    pub(crate) fn find() -> io::Result<Self> {
        std::env::current_exe().map(Self)
    }

    /// A command with the program's own arguments, and an empty environment.
    pub(crate) fn command(&self) -> Command {
        Command::new(&self.0)
    }

    /// An error if the command would run another build. A running file cannot be written to, but
    /// it can be renamed, and another put in its place.
    pub(crate) fn check(&self) -> io::Result<()> {
        let offset = header_word(NT_HEADERS_AT);
        // SAFETY: the headers are mapped, and unchanged, for the life of the program.
        let bytes = unsafe { std::slice::from_raw_parts(image().add(offset), UNCHANGING_LEN) };
        Signature { offset: offset as u64, bytes }.check(&self.0)
    }
}

fn image() -> *const u8 {
    // SAFETY: with no name, it gives the address of the executable and cannot fail.
    unsafe { GetModuleHandleW(std::ptr::null()) }.cast()
}

fn header_word(at: usize) -> usize {
    // SAFETY: every caller's offset is within the headers, which the loader has checked and mapped.
    unsafe { image().add(at).cast::<u32>().read_unaligned() as usize }
}

pub(crate) fn is_in_executable(address: usize) -> bool {
    address.wrapping_sub(image().addr()) < header_word(header_word(NT_HEADERS_AT) + IMAGE_LEN_AT)
}
