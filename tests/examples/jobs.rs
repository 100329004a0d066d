//! The examples of whole jobs: `commands`, `serve` and `logs`.

use std::io::Write;
use std::process::{Command, Output, Stdio};
use std::sync::mpsc::RecvTimeoutError;

use crate::alone::Foreground;
use crate::common::*;
use crate::run;

fn with_input(command: &mut Command, input: &[u8]) -> (Option<i32>, String, String) {
    let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = piped.spawn().unwrap();
    child.stdin.take().unwrap().write_all(input).unwrap();
    let Output { status, stdout, stderr } = child.wait_with_output().unwrap();
    (status.code(), String::from_utf8(stdout).unwrap(), String::from_utf8(stderr).unwrap())
}

watched! {
    #[cfg(windows)]
    fn commands_reach_cmd_as_they_were_written() {
        let (code, out, err) = with_input(&mut run("commands"), b"echo \"a  b\"\r\n\nexit 3\necho c");
        assert_eq!((code, &*out, &*err), (Some(1), "\"a  b\"\r\nc\r\n", "exit 3: exit code: 3\n"));
    }

    #[cfg(unix)]
    fn commands_run_at_once_and_print_whole_and_in_order() {
        let dir = tempfile::tempdir().unwrap();
        let input = "echo a1; until [ -e go ]; do sleep 0.01; done; echo a2\r\n\necho b; touch go\nprintf c; echo oh >&2; exit 3\ncat";
        let (code, out, err) = with_input(run("commands").current_dir(&dir), input.as_bytes());
        assert_eq!((code, &*out), (Some(1), "a1\na2\nb\nc"));
        assert_eq!(err, "oh\nprintf c; echo oh >&2; exit 3: exit status: 3\n");
    }

    #[cfg(unix)]
    fn a_command_that_times_out_ends_with_its_children() {
        let dir = tempfile::tempdir().unwrap();
        let input = b"sleep 50 & echo $! > pid; wait\necho fine\n";
        let (code, out, err) = with_input(run("commands").arg("2").current_dir(&dir), input);
        assert_eq!((code, &*out), (Some(1), "fine\n"));
        assert!(err.starts_with("sleep 50 &") && err.contains("timed out"), "{err}");
        let pid = std::fs::read_to_string(dir.path().join("pid")).unwrap();
        eventually("the child ends", || processes::is_dead(pid.trim()));
    }

    fn serve_goes_on_after_a_poisoned_request() {
        let mut server = Foreground::start(run("serve").arg("127.0.0.1:0"));
        let url = format!("{}/embed", server.next_after("listening on ").unwrap());
        // It is ended, should this test not get to the end.
        let (_testing, tested) = std::sync::mpsc::channel::<()>();
        let pid = server.process.id();
        std::thread::spawn(move || {
            if tested.recv_timeout(PATIENCE * 3 / 4) == Err(RecvTimeoutError::Timeout) {
                processes::kill(pid);
            }
        });

        tokio::runtime::Runtime::new().unwrap().block_on(async {
            let client = reqwest::Client::builder().no_proxy().build().unwrap();
            let post = async |text: String| {
                let reply = client.post(&url).body(text).send().await.unwrap();
                (reply.status().as_u16(), reply.text().await.unwrap())
            };
            for _ in 0..2 {
                let replies = futures::future::join_all((0..50).map(|n| post("a".repeat(n) + "u"))).await;
                assert!(replies.into_iter().eq((0..50).map(|n| (200, format!("[{n}, 0, 0, 0, 1]\n")))));
                let (status, text) = post("POISON".into()).await;
                assert!(status == 500 && text.contains("`model` crashed"), "{text}");
            }
        });
        server.press_ctrl_c();
        assert!(server.process.wait().unwrap().success());
    }

    fn logs_counts_every_file_and_lists_the_bad_lines() {
        let dir = tempfile::tempdir().unwrap();
        // The value `n` is there `100 * n` times in each file.
        let line = |n: usize| format!("{{\"path\": \"/{n}\", \"level\": {}}}\r\n", n % 2).repeat(100 * n);
        let good: String = (1..=12).map(line).collect();
        std::fs::write(dir.path().join("a"), format!("\u{feff}{good}")).unwrap();
        let bad = b"{\"path\": \n\n[1]\n\xff\n{\"other\": 1}";
        std::fs::write(dir.path().join("b"), [good.as_bytes(), bad].concat()).unwrap();

        let (code, out, err) = with_input(run("logs").args(["--field", "path", "a", "b"]).current_dir(&dir), b"");
        let expected: String = (3..=12).rev().map(|n| format!("{:>8} /{n}\n", 200 * n)).collect();
        assert_eq!((code, out), (Some(0), expected));
        let places = sorted(err.lines().map(|line| line.split(": ").next().unwrap()).collect());
        assert_eq!(places, ["b:7801", "b:7803", "b:7804", "b:7805"]);

        assert_eq!(with_input(&mut run("logs"), good.as_bytes()).1, "    4200 0\n    3600 1\n");
        let (code, _, err) = with_input(run("logs").arg("no such file"), b"");
        assert!(code == Some(1) && err.contains("no such file: ") && err.contains("(os error 2)"), "{err}");
    }
}
