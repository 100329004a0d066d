//! Progress bars, on a pseudo-terminal.
#![cfg(all(target_os = "linux", feature = "progress"))]

use pipeln::prelude::*;

use crate::common::terminal::Terminal;
use crate::common::*;

/// Runs `scene` in a new process whose output is a terminal, and gives that terminal.
fn on_terminal(test: &str, scene: fn()) -> Terminal {
    if std::env::var_os("PIPELN_TEST_SCENE").is_some() {
        println!();
        scene();
        std::process::exit(0);
    }
    let mut command = std::process::Command::new(std::env::current_exe().unwrap());
    command
        .args([&format!("bars::{test}"), "--exact", "--nocapture"])
        .env("PIPELN_TEST_SCENE", "1");
    let mut terminal = Terminal::run(command);
    assert!(terminal.wait().success(), "{}", terminal.written());
    terminal
}

fn naps(items: u64, millis: u64) -> Stage<u64> {
    let nap = thread::map(move |x: u64| {
        std::thread::sleep(ms(millis));
        x
    });
    ((0..items) | nap).progress_bar()
}

watched! {
    fn bars_share_the_terminal_and_lines_stand_above_them() {
        let terminal = on_terminal("bars_share_the_terminal_and_lines_stand_above_them", || {
            let other = std::thread::spawn(|| naps(70, 10).wait());
            for x in naps(40, 10) {
                pipeln::suspend_bars(|| pipeln::suspend_bars(|| println!("line {}", x.unwrap())));
            }
            other.join().unwrap().unwrap();
        });
        let screen = terminal.screen();
        let (bars, lines): (Vec<_>, Vec<_>) = screen.iter().partition(|line| line.contains("/s"));
        let printed: Vec<_> = lines.into_iter().filter(|line| line.contains("line ")).collect();
        assert!(printed.into_iter().cloned().eq((0..40).map(|x| format!("line {x}"))), "{screen:#?}");
        let has = |count| bars.iter().any(|bar| bar.contains(count));
        assert!(bars.len() == 2 && has("40/40") && has("70/70"), "{screen:#?}");
    }

    #[cfg(feature = "checkpoint")]
    fn stored_items_do_not_count_toward_the_rate() {
        let terminal = on_terminal("stored_items_do_not_count_toward_the_rate", || {
            let folder = tempfile::tempdir().unwrap();
            let nap = |x: u64| std::thread::sleep(ms(if x < 2000 { 0 } else { 50 }));
            let step = thread::map(nap).checkpoint(folder.path().join("db"), "nap");
            ((0..2000) | step.clone()).wait().unwrap();
            ((0..2030) | step).progress_bar().wait().unwrap();
        });
        let screen = terminal.screen();
        let bar = screen.iter().find(|line| line.contains("2,030/2,030")).unwrap();
        let rate = bar.split_whitespace().find_map(|word| word.strip_suffix("/s")).unwrap();
        assert!(rate.parse::<f64>().is_ok_and(|rate| rate > 0.0 && rate < 30.0), "{bar}");
    }
}
