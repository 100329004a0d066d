//! The examples, run as a user would run them.

#[path = "../faults/alone.rs"]
#[allow(dead_code, unreachable_pub)]
mod alone;
#[path = "../common/mod.rs"]
mod common;

mod checksum;
mod crawl;
mod errors;
mod interactive;
mod jobs;

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use common::*;

/// What an example prints, if it succeeds.
#[track_caller]
fn printed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn run(name: &str) -> Command {
    let mut command = Command::new(example(name));
    command.stdin(Stdio::null());
    command
}

watched! {
    fn in_async() {
        let text = printed(&mut run("in_async"));
        assert_eq!(text.lines().count(), 5);
        assert!(text.ends_with("[\"USER 0\", \"USER 1\", \"USER 2\", \"USER 3\"]\n"));
    }

    fn blocking() {
        assert_eq!(printed(&mut run("blocking")), "1000000000039\n1000000000061\n1000000000063\n");
    }

    fn worker_state() {
        let dir = tempfile::tempdir().unwrap();
        assert_eq!(printed(run("worker_state").arg(dir.path())), "every part is written\n");
        let part = |index| std::fs::read_to_string(dir.path().join(format!("part-{index}.txt")));
        assert_eq!((0..3).map(|index| part(index).unwrap().lines().count()).sum::<usize>(), 1_000);
    }

    fn bottleneck() {
        let text = printed(&mut run("bottleneck"));
        let (guessed, scaled) = text.split_once("With `autoscale`").unwrap();
        assert!(guessed.contains("`store` is the limit"), "{text}");
        assert_eq!(guessed.contains("mostly waiting"), cfg!(unix), "{text}");
        assert!(scaled.contains("400 items in"), "{text}");
    }

    fn combinator() {
        let expected = [1, 5, 14, 30, 55].map(|total| format!("so far: {total}\n"));
        assert_eq!(printed(&mut run("combinator")), expected.concat());
    }

    fn fetch() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let server = std::thread::spawn(move || {
            for mut socket in listener.incoming().take(50).map(Result::unwrap) {
                BufReader::new(&socket).lines().find(|line| line.as_ref().unwrap().is_empty());
                let reply = "HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: 2\r\n\r\nok";
                socket.write_all(reply.as_bytes()).unwrap();
            }
        });
        let text = printed(run("fetch").args([&url, "50"]).env("NO_PROXY", "127.0.0.1"));
        assert!(text.starts_with("50 replies, 100 bytes"), "{text}");
        server.join().unwrap();
    }

    fn etl() {
        let dir = tempfile::tempdir().unwrap();
        let (lines, path) = (dir.path().join("lines"), dir.path().join("db"));
        let good: String = (1..=3_000).map(|n| format!("city {},{n}\r\n", n % 7)).collect();
        let bad = b"no comma\n\nOslo,cold\nLima,NaN\n\xff,1";
        std::fs::write(&lines, ["\u{feff}".as_bytes(), good.as_bytes(), bad].concat()).unwrap();
        let text = printed(run("etl").arg(&path).stdin(std::fs::File::open(lines).unwrap()));
        assert_eq!(text, "3000 stored, 4 rejected\n");

        let db = rusqlite::Connection::open(path).unwrap();
        let ask = |sql| db.query_row(sql, [], |row| row.get::<_, f64>(0)).unwrap();
        assert_eq!(ask("SELECT sum(temperature) FROM readings"), 4_501_500.0);
        assert_eq!(ask("SELECT count(DISTINCT city) FROM readings"), 7.0);
        assert_eq!(ask("SELECT count(*) FROM rejects WHERE line = 'no comma' AND reason LIKE '%comma'"), 1.0);
    }

    fn live() {
        let spots = |args: &[&str]| -> Vec<usize> {
            printed(run("live").args(args)).lines().map(|line| line.find('o').unwrap() - 1).collect()
        };
        let latest = spots(&[]);
        assert!(latest.is_sorted() && latest.last() == Some(&39), "{latest:?}");
        assert!(spots(&["--serial"]).into_iter().eq(0..40));
    }

    fn fit_transform() {
        let expected = "174.5 ± 14.4 becomes 0.0 ± 1.0\n69.5 ± 11.5 becomes 0.0 ± 1.0\n";
        assert_eq!(printed(&mut run("fit_transform")), format!("{expected}[[-1.00, 1.00], [3.00, -1.00]]\n"));
    }
}
