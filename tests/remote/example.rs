//! The example `remote_checksum`.

use std::process::{Command, Stdio};

use crate::common::{example, watched};
use crate::support::*;

watched! {
    fn remote_checksum_prints_what_checksum_prints() {
        let (server, folder) = (Server::start(), tempfile::tempdir().unwrap());
        let tree = folder.path().join("tree");
        std::fs::create_dir_all(tree.join("deep/er")).unwrap();
        for n in 0..60 {
            std::fs::write(tree.join(["", "deep", "deep/er"][n % 3]).join(n.to_string()), "x".repeat(n * n)).unwrap();
        }
        std::fs::write(tree.join(if cfg!(unix) { "new\nline" } else { "new line" }), "").unwrap();

        // It is in another directory, and ends by itself a minute after its broker at the latest.
        let mut serve = Command::new(example("remote_checksum"));
        let mut worker = Program(serve.args(["serve", &server.url()]).stdin(Stdio::null()).spawn().unwrap());
        let run = |name, args: &[&str]| Command::new(example(name)).args(args).current_dir(&folder).output().unwrap();
        for dir in ["tree", tree.to_str().unwrap()] {
            let (local, remote) = (run("checksum", &[dir]), run("remote_checksum", &["run", &server.url(), dir]));
            assert_eq!(local.stdout.iter().filter(|byte| **byte == b'\n').count(), 61);
            assert_eq!(remote, local);
        }
        assert_eq!(run("remote_checksum", &["run", &server.url(), "gone"]), run("checksum", &["gone"]));
        let misused = run("remote_checksum", &["run"]);
        assert!(!misused.status.success() && misused.stderr.starts_with(b"checksum: usage"));

        assert!(worker.0.try_wait().unwrap().is_none());
        #[cfg(unix)]
        {
            crate::common::processes::signal(worker.0.id(), rustix::process::Signal::INT);
            assert!(worker.0.wait().unwrap().success());
        }
    }
}
