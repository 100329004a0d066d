//! The `checksum` example, beside the real `sha256sum`.

use std::io::Read;
use std::path::{Path, PathBuf};
#[cfg(unix)]
use std::process::Command;
use std::process::Stdio;

use sha2::{Digest, Sha256};

use crate::common::*;
use crate::run;

/// Fills `dir`, and gives its files in the order of a sorted walk.
fn plant(dir: &Path, more: &[PathBuf]) -> Vec<PathBuf> {
    let plain =
        (0..2_000).map(|n| [n % 7, n % 3, n].iter().map(i32::to_string).collect::<PathBuf>());
    let names = plain.chain(["a b", "-x", ".hid"].map(Into::into)).chain(more.iter().cloned());
    let files = sorted(names.map(|name| dir.join(name)).collect());
    for (index, file) in files.iter().enumerate() {
        std::fs::create_dir_all(file.parent().unwrap()).unwrap();
        let len = if index == 9 { 3_000_000 } else { index };
        std::fs::write(file, vec![index as u8; len]).unwrap();
    }
    files
}

watched! {
    fn it_prints_the_hash_of_each_file_in_order() {
        let dir = tempfile::tempdir().unwrap();
        let hash = |file| data_encoding::HEXLOWER.encode(&Sha256::digest(std::fs::read(file).unwrap()));
        let expected: Vec<_> = plant(dir.path(), &[]).into_iter().map(hash).collect();
        let got = crate::printed(run("checksum").arg(dir.path()));
        assert!(got.lines().map(|line| &line.trim_start_matches('\\')[..64]).eq(&expected));
    }

    // Other systems have no `sha256sum`, and refuse some of these names.
    #[cfg(target_os = "linux")]
    fn it_prints_what_sha256sum_does() {
        use std::os::unix::{ffi::OsStrExt, fs::symlink};

        let dir = tempfile::tempdir().unwrap();
        let odd: [&[u8]; 4] = [b"line\nfeed", b"back\\slash", b"cr\r", b"\xff\xfe"];
        let files = plant(dir.path(), &odd.map(|name| std::ffi::OsStr::from_bytes(name).into()));
        symlink(&files[0], dir.path().join("link to a file")).unwrap();
        symlink(&dir, dir.path().join("loop")).unwrap();
        symlink("nowhere", dir.path().join("dangling")).unwrap();
        assert!(Command::new("mkfifo").arg(dir.path().join("fifo")).status().unwrap().success());
        let expected = Command::new("sha256sum").args(files).output().unwrap();
        let got = run("checksum").arg(dir.path()).output().unwrap();
        assert!(got.status.success() && got.stderr.is_empty(), "{got:?}");
        assert!(got.stdout == expected.stdout);
    }

    #[cfg(unix)]
    fn an_unreadable_file_fails_the_run_and_the_rest_go_on() {
        use std::os::unix::{fs::PermissionsExt, process::CommandExt};

        let dir = tempfile::tempdir().unwrap();
        let allow = |path: &Path, mode| std::fs::set_permissions(path, PermissionsExt::from_mode(mode)).unwrap();
        let tree = dir.path().join("tree");
        std::fs::create_dir(&tree).unwrap();
        ["a", "secret", "z"].iter().for_each(|name| std::fs::write(tree.join(name), name).unwrap());
        allow(&tree.join("secret"), 0);

        let mut command = run("checksum");
        // Root reads everything, so it runs a copy as a user who owns nothing.
        if rustix::process::geteuid().is_root() {
            let copy = dir.path().join("checksum");
            assert!(Command::new("cp").arg(example("checksum")).arg(&copy).status().unwrap().success());
            allow(dir.path(), 0o755);
            command = Command::new(copy);
            command.uid(65_534);
        }
        let got = command.arg(&tree).output().unwrap();
        assert_eq!(got.status.code(), Some(1));
        assert_eq!(String::from_utf8(got.stdout).unwrap().lines().count(), 2);
        assert!(String::from_utf8(got.stderr).unwrap().contains("secret: Permission denied"));
    }

    fn a_missing_folder_is_a_clear_error() {
        let got = run("checksum").arg("no such folder").output().unwrap();
        assert_eq!(got.status.code(), Some(1));
        let cause = std::fs::read_dir("no such folder").unwrap_err();
        assert!(String::from_utf8(got.stderr).unwrap().contains(&format!("no such folder: {cause}")));
    }

    fn a_closed_pipe_is_a_quiet_end() {
        let dir = tempfile::tempdir().unwrap();
        plant(dir.path(), &[]);
        let mut command = run("checksum");
        let mut child = command.arg(dir.path()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        child.stdout.take().unwrap().read_exact(&mut [0; 10]).unwrap();
        let got = child.wait_with_output().unwrap();
        assert!(got.status.success() && got.stderr.is_empty(), "{got:?}");
    }
}
