//! Tells whether a file is still the build that is running.
//!
//! A worker is given its functions as offsets, which mean something else in any other build.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;

/// Bytes of the running image that differ between builds, and their place in its file.
pub(super) struct Signature {
    pub(super) offset: u64,
    pub(super) bytes: &'static [u8],
}

impl Signature {
    pub(super) fn check(&self, path: &Path) -> io::Result<()> {
        let shown = path.display();
        let found = self.is_in(path);
        if found.map_err(|cause| io::Error::new(cause.kind(), format!("{shown}: {cause}")))? {
            return Ok(());
        }
        Err(io::Error::other(format!("{shown} was replaced by another build while it ran")))
    }

    fn is_in(&self, path: &Path) -> io::Result<bool> {
        let mut file = File::open(path)?;
        let mut found = Vec::new();
        for start in image_starts(&mut file)? {
            found.clear();
            file.seek(SeekFrom::Start(start + self.offset))?;
            (&mut file).take(self.bytes.len() as u64).read_to_end(&mut found)?;
            if found == self.bytes {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// A file is one image, unless it is one of Apple's universal binaries.
fn image_starts(file: impl Read) -> io::Result<Vec<u64>> {
    const FAT_MAGIC: u32 = 0xcafe_babe;

    let mut head = Vec::new();
    file.take(256).read_to_end(&mut head)?;
    let words: Vec<u32> = head.as_chunks().0.iter().copied().map(u32::from_be_bytes).collect();
    let [FAT_MAGIC, count, ref entries @ ..] = words[..] else { return Ok(vec![0]) };
    let entries = entries.as_chunks().0.iter().take(count as usize);
    Ok(entries.map(|&[_cpu, _subtype, offset, _size, _align]| offset.into()).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_signature_is_found_in_its_place_in_any_image_of_the_file() {
        let (folder, signature) =
            (tempfile::tempdir().unwrap(), Signature { offset: 2, bytes: b"id" });
        let holds = |bytes: &[u8]| {
            std::fs::write(folder.path().join("program"), bytes).unwrap();
            signature.check(&folder.path().join("program")).is_ok()
        };
        assert!(holds(b"..id.."));
        assert!(!holds(b"id....") && !holds(b"..i") && !holds(b""));
        let header = [0xcafe_babe, 2, 0, 0, 48, 4, 0, 0, 0, 52, 4, 0].map(u32::to_be_bytes);
        assert!(holds(&[header.as_flattened(), b"..no..id"].concat()));
        assert!(!holds(&[header.as_flattened(), b"..no..no"].concat()));
    }
}
