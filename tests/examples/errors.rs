//! The mistakes of `docs/errors.md`: each gets the help that the page quotes.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use pipeln::prelude::*;

use crate::common::*;

/// What the compiler says of `body` as a `main`. It checks types, and generates no code.
fn complaints(body: &str) -> String {
    let (folder, library) = (tempfile::tempdir().unwrap(), library());
    let mut rustc = Command::new(Path::new(env!("CARGO")).with_file_name("rustc"));
    rustc.args(["-", "--edition=2024", "--emit=metadata", "-Awarnings", "--out-dir"]);
    rustc.arg(folder.path()).arg("-L").arg(library.parent().unwrap());
    rustc.arg(format!("--extern=pipeln={}", library.display()));
    let mut rustc = rustc.stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    write!(rustc.stdin.take().unwrap(), "fn main() {{\n{body}}}").unwrap();
    String::from_utf8(rustc.wait_with_output().unwrap().stderr).unwrap()
}

#[test]
fn the_compiler_says_what_the_page_quotes() {
    let blocks: Vec<_> =
        include_str!("../../docs/errors.md").split("```").skip(1).step_by(2).collect();
    assert!(blocks.len() >= 18);
    for pair in blocks.chunks(2) {
        let said = complaints(pair[0].strip_prefix("rust,compile_fail\n").unwrap());
        for line in pair[1].strip_prefix("text\n").unwrap().lines() {
            assert!(said.contains(line), "{line:?} is not in:\n{said}");
        }
    }
}

#[test]
fn every_form_of_a_task_verb_asks_for_async() {
    let said = complaints(
        "pipeln::task::each(|_: u32| ());
         pipeln::task::on_start(|_| 1);
         pipeln::task::filter(|x: &u32| *x > 1);
         pipeln::task::with(1).map(|n: &mut u32, x: u32| *n + x);",
    );
    assert_eq!(said.matches("write `async |x| ..`").count(), 4, "{said}");
}

watched! {
    fn a_blocking_map_of_an_async_function_warns() {
        async fn double(x: u32) -> u32 {
            x * 2
        }
        let (warnings, _subscribed) = Warnings::collect();
        let _ = thread::map(|x: u32| x * 2);
        assert!(warnings.all().is_empty());
        let _ = thread::map(double);
        assert!(warnings.all()[0].contains("needs `task::map`"));
    }

    fn a_blocking_read_that_holds_up_its_own_feeder_warns() {
        let (warnings, _subscribed) = Warnings::collect();
        let (sender, stage) = pipeln::channel::<u32>(1);
        let feeder = sender.downgrade();
        std::thread::spawn(move || {
            eventually("a warning", || warnings.all().iter().any(|text| text.contains("use `.await`")));
            drop(sender);
        });
        tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
            tokio::spawn(async move { feeder.upgrade().unwrap().send(1).await });
            let began = std::time::Instant::now();
            assert!(stage.wait().unwrap().is_empty());
            assert!(began.elapsed() < PATIENCE / 2, "no warning came");
        });
    }
}
