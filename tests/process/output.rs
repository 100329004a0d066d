//! What workers print, when the program's output is a file or a pipe.

use std::io::{Read, Write};
use std::process::{Command, Stdio};

use pipeln::prelude::*;

use crate::alone::*;
use crate::common::processes::die;
use crate::common::*;

const ITEMS: u32 = 600;

fn long_line(who: &str, x: u32) -> [String; 2] {
    [format!("{who} {x} "), char::from(b'a' + (x % 26) as u8).to_string().repeat(2_000)]
}

/// Workers and the reader all print lines in pieces.
fn print_long_lines() {
    let step = process::map(|x: u32| {
        let ([out, text], [err, _]) = (long_line("out", x), long_line("err", x));
        println!("{out}{text}");
        eprintln!("{err}{text}");
        x
    });
    println!();
    for x in (0..ITEMS) | step.workers(4) {
        let [start, text] = long_line("result", x.unwrap());
        println!("{start}{text}");
    }
}

#[track_caller]
fn assert_whole_and_in_order(printed: &str, order: &[&str]) {
    let places: std::collections::HashMap<_, _> = printed.lines().zip(0..).collect();
    for x in 0..ITEMS {
        let place = |who| {
            *places
                .get(&*long_line(who, x).concat())
                .unwrap_or_else(|| panic!("{who} {x} is not whole"))
        };
        assert!(order.iter().map(|who| place(who)).collect::<Vec<_>>().is_sorted(), "item {x}");
    }
}

fn both_streams(command: &mut Command) -> [String; 2] {
    let output = command.output().unwrap();
    [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap())
}

watched! {
    fn lines_to_pipes_are_whole_and_come_before_their_results() {
        if is_alone() {
            return print_long_lines();
        }
        let [out, err] = both_streams(&mut rerun());
        assert_whole_and_in_order(&out, &["out", "result"]);
        assert_whole_and_in_order(&err, &["err"]);
    }

    fn both_streams_in_one_file_keep_their_order() {
        if is_alone() {
            return print_long_lines();
        }
        let file = tempfile::NamedTempFile::new().unwrap();
        let stream = || file.as_file().try_clone().unwrap();
        assert!(rerun().stdout(stream()).stderr(stream()).status().unwrap().success());
        assert_whole_and_in_order(&std::fs::read_to_string(&file).unwrap(), &["out", "err", "result"]);
    }

    fn a_program_may_hold_the_lock_on_its_output() {
        if is_alone() {
            let mut out = std::io::stdout().lock();
            for x in (0..50) | process::map(|x: u32| (println!("worker {x}"), x).1).workers(2) {
                writeln!(out, "reader {}", x.unwrap()).unwrap();
            }
            return;
        }
        let printed = output(&mut rerun());
        assert_eq!(["worker", "reader"].map(|who| printed.matches(who).count()), [50, 50]);
    }

    fn the_last_words_of_a_worker_that_is_killed_appear() {
        if is_alone() {
            let step = process::each(|()| {
                eprint!("a whole line\nand half of one");
                die();
            });
            return assert!(([()] | step).wait().is_err());
        }
        assert!(both_streams(&mut rerun())[1].contains("a whole line\nand half of one"));
    }

    fn a_prompt_appears_while_its_item_runs() {
        if is_alone() {
            let step = process::each(|()| {
                print!("password: ");
                std::io::stdout().flush().unwrap();
                std::thread::sleep(PATIENCE);
            });
            ([()] | step).wait().unwrap();
        }
        let mut program = rerun().stdout(Stdio::piped()).spawn().unwrap();
        let (mut printed, mut byte) = (Vec::new(), [0]);
        while !printed.ends_with(b"password: ") {
            program.stdout.as_mut().unwrap().read_exact(&mut byte).unwrap();
            printed.push(byte[0]);
        }
        program.kill().unwrap();
        program.wait().unwrap();
    }

    fn an_item_that_prints_without_end_still_times_out() {
        if is_alone() {
            let step = process::each(|()| loop { println!("again") }).timeout(ms(300));
            return assert_eq!(([()] | step).wait().unwrap_err().kind(), pipeln::ErrorKind::TimedOut);
        }
        assert!(output(&mut rerun()).contains("1 passed"));
    }

    #[cfg(target_os = "linux")]
    fn output_that_cannot_be_written_is_an_error() {
        if is_alone() {
            let file = std::fs::File::open(std::env::current_exe().unwrap()).unwrap();
            let own = rustix::io::dup(std::io::stdout()).unwrap();
            rustix::stdio::dup2_stdout(file).unwrap();
            let outcome = ([()] | process::each(|()| println!("lost"))).wait();
            rustix::stdio::dup2_stdout(own).unwrap();
            return assert!(outcome.unwrap_err().to_string().contains("standard output"));
        }
        output(&mut rerun());
    }

    #[cfg(unix)]
    #[allow(unsafe_code)]
    fn a_reader_that_leaves_has_the_effect_that_it_has_with_threads() {
        use std::os::unix::process::ExitStatusExt;

        if is_alone() {
            if std::env::var("SIGPIPE").unwrap() == "restored" {
                // SAFETY: it installs no handler.
                unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
            }
            let error = ((0..) | process::each(|x: u64| println!("line {x}")).workers(4)).wait().unwrap_err();
            eprintln!("{:?}", error.kind());
            std::process::exit(3);
        }
        let head = |sigpipe, stderr: Stdio| {
            let mut program = rerun().env("SIGPIPE", sigpipe).stdout(Stdio::piped()).stderr(stderr).spawn().unwrap();
            program.stdout.take().unwrap().read_exact(&mut [0; 500]).unwrap();
            let output = program.wait_with_output().unwrap();
            (output.status, String::from_utf8(output.stderr).unwrap())
        };
        let (status, errors) = head("restored", Stdio::piped());
        assert_eq!((status.signal(), &*errors), (Some(libc::SIGPIPE), ""));
        let (status, errors) = head("ignored", Stdio::piped());
        assert!(status.code() == Some(3) && errors.contains("Broken pipe") && errors.contains("Panicked"), "{errors}");
    }
}
