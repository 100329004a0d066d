//! The running executable, where that is an ELF file.
#![allow(clippy::unnecessary_cast, reason = "the fields' types depend on the word size")]

use std::ffi::{c_int, c_void};
use std::sync::LazyLock;

use crate::process::sys::signature::Signature;

const LOAD: u32 = 1;
#[cfg(target_os = "linux")]
const INTERPRETER: u32 = 3;
const NOTES: u32 = 4;
const EXECUTABLE: u32 = 1;
const BUILD_ID: u32 = 3;

struct Segment {
    kind: u32,
    flags: u32,
    address: usize,
    len: usize,
    offset: u64,
    file_len: usize,
}

static SEGMENTS: LazyLock<Vec<Segment>> = LazyLock::new(|| {
    /// Looks at the first object only, which is the executable.
    unsafe extern "C" fn visit(info: *mut libc::dl_phdr_info, _: usize, out: *mut c_void) -> c_int {
        // SAFETY: the loader passes a valid description with that many headers, and the pointer
        // that it was given.
        let (info, headers, out) = unsafe {
            let headers = std::slice::from_raw_parts((*info).dlpi_phdr, (*info).dlpi_phnum.into());
            (&*info, headers, &mut *out.cast::<Vec<Segment>>())
        };
        out.extend(headers.iter().map(|header| Segment {
            kind: header.p_type,
            flags: header.p_flags,
            address: (info.dlpi_addr as usize).wrapping_add(header.p_vaddr as usize),
            len: header.p_memsz as usize,
            offset: header.p_offset as u64,
            file_len: header.p_filesz as usize,
        }));
        1
    }
    let mut segments = Vec::<Segment>::new();
    // SAFETY: `visit` has the signature that is asked for, and `segments` outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut segments).cast()) };
    segments
});

pub(crate) fn is_in_executable(address: usize) -> bool {
    SEGMENTS.iter().any(|part| part.kind == LOAD && address.wrapping_sub(part.address) < part.len)
}

/// Whether the program was started as an argument of its loader: `ld-linux.so ./program`.
#[cfg(target_os = "linux")]
pub(super) fn was_started_by_loader() -> bool {
    // SAFETY: it only reads a table that the kernel filled in before the program started.
    let kernel_loaded_one = unsafe { libc::getauxval(libc::AT_BASE) } != 0;
    !kernel_loaded_one && SEGMENTS.iter().any(|part| part.kind == INTERPRETER)
}

/// The notes that hold the linker's build id or, if it wrote none, all of the code.
pub(super) fn signature() -> Option<Signature> {
    let of = |part: &Segment| {
        let start = std::ptr::with_exposed_provenance(part.address);
        // SAFETY: both sorts of segment are mapped, and unchanged, for the life of the program.
        let bytes = unsafe { std::slice::from_raw_parts(start, part.file_len) };
        Signature { offset: part.offset, bytes }
    };
    let notes = SEGMENTS.iter().filter(|part| part.kind == NOTES && is_in_executable(part.address));
    let code = || SEGMENTS.iter().find(|part| part.kind == LOAD && part.flags & EXECUTABLE != 0);
    notes.map(of).find(|notes| has_build_id(notes.bytes)).or_else(|| code().map(of))
}

/// In a note's header, the type comes just before the owner's name.
fn has_build_id(notes: &[u8]) -> bool {
    notes.as_chunks().0.windows(2).any(|words| words == [BUILD_ID.to_ne_bytes(), *b"GNU\0"])
}
