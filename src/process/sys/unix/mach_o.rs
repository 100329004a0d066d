//! The running executable, where that is a Mach-O file.

use std::ffi::c_void;

use crate::process::sys::signature::Signature;

/// The size of `mach_header_64`, and the place in it of the size of the load commands.
const HEADER_LEN: usize = 32;
const COMMANDS_LEN_AT: usize = 20;
const LC_UUID: u32 = 0x1b;

unsafe extern "C" {
    /// The header of the main executable, also when libraries were inserted ahead of it.
    safe fn _NSGetMachExecuteHeader() -> *const c_void;
}

pub(crate) fn is_in_executable(address: usize) -> bool {
    // SAFETY: zeroes are a valid `Dl_info`, and the address is only looked up.
    unsafe {
        let mut info: libc::Dl_info = std::mem::zeroed();
        libc::dladdr(std::ptr::without_provenance(address), &mut info) != 0
            && info.dli_fbase.cast_const() == _NSGetMachExecuteHeader()
    }
}

/// The load command that holds the linker's UUID or, if it wrote none, all of the commands.
pub(super) fn signature() -> Option<Signature> {
    let header = _NSGetMachExecuteHeader().cast::<u8>();
    // SAFETY: the header and its commands are mapped, and unchanged, for the life of the program.
    let commands: &'static [u8] = unsafe {
        let len = header.add(COMMANDS_LEN_AT).cast::<u32>().read();
        std::slice::from_raw_parts(header.add(HEADER_LEN), len as usize)
    };
    let word = |at: usize| Some(u32::from_ne_bytes(*commands.get(at..)?.first_chunk()?));
    let mut at = 0;
    while let (Some(command), Some(len @ 8..)) = (word(at), word(at + 4)) {
        if command == LC_UUID {
            let bytes = commands.get(at..at + len as usize)?;
            return Some(Signature { offset: (HEADER_LEN + at) as u64, bytes });
        }
        at += len as usize;
    }
    Some(Signature { offset: HEADER_LEN as u64, bytes: commands })
}
