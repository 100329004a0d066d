//! The running executable.

use std::io;
use std::path::PathBuf;

/// The running build, even if its file has been replaced since.
pub(super) fn executable() -> io::Result<PathBuf> {
    let running = PathBuf::from("/proc/self/exe");
    if cfg!(target_os = "linux") && running.exists() {
        Ok(running)
    } else {
        std::env::current_exe()
    }
}

#[cfg(target_os = "linux")]
pub(crate) fn is_in_executable(address: usize) -> bool {
    /// Looks at the first object only, which is the executable.
    unsafe extern "C" fn visit(
        info: *mut libc::dl_phdr_info,
        _: usize,
        address: *mut libc::c_void,
    ) -> libc::c_int {
        // SAFETY: the loader passes a valid description, with that many segments.
        let (info, segments) = unsafe {
            (&*info, std::slice::from_raw_parts((*info).dlpi_phdr, (*info).dlpi_phnum.into()))
        };
        let within = (address as usize).wrapping_sub(info.dlpi_addr as usize);
        let mut loaded = segments.iter().filter(|segment| segment.p_type == libc::PT_LOAD);
        let holds =
            loaded.any(|part| within.wrapping_sub(part.p_vaddr as usize) < part.p_memsz as usize);
        if holds { 1 } else { -1 }
    }
    // SAFETY: `visit` has the signature that is asked for, and never dereferences `address`.
    unsafe { libc::dl_iterate_phdr(Some(visit), address as *mut libc::c_void) == 1 }
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn is_in_executable(address: usize) -> bool {
    use std::os::unix::ffi::OsStrExt;

    // SAFETY: zeroes are a valid `Dl_info`, and on success its name is a string of the loader's.
    let object = unsafe {
        let mut info: libc::Dl_info = std::mem::zeroed();
        if libc::dladdr(address as *const libc::c_void, &mut info) == 0 || info.dli_fname.is_null()
        {
            return false;
        }
        std::ffi::CStr::from_ptr(info.dli_fname)
    };
    let object = std::fs::canonicalize(std::ffi::OsStr::from_bytes(object.to_bytes()));
    let executable = std::env::current_exe().and_then(std::fs::canonicalize);
    object.is_ok_and(|object| executable.is_ok_and(|executable| object == executable))
}
