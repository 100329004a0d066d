//! `checksum` and `convert` on a terminal, with their bars and under Ctrl-C.
#![cfg(target_os = "linux")]

use rustix::process::Signal;

use crate::common::processes::signal;
use crate::common::terminal::Terminal;
use crate::common::*;
use crate::run;

fn files(count: usize, text: impl Fn(usize) -> &'static str) -> (tempfile::TempDir, Vec<String>) {
    let (folder, names) =
        (tempfile::tempdir().unwrap(), Vec::from_iter((0..count).map(|n| format!("{n:03}"))));
    for (n, name) in names.iter().enumerate() {
        std::fs::write(folder.path().join(name), text(n)).unwrap();
    }
    (folder, names)
}

fn press_ctrl_c_until(terminal: &Terminal, text: &str) {
    eventually(text, || {
        signal(terminal.id(), Signal::INT);
        std::thread::sleep(ms(200));
        terminal.written().contains(text)
    });
}

watched! {
    fn checksums_lines_stand_whole_above_its_bar() {
        let (folder, names) = files(300, |_| "");
        let mut command = run("checksum");
        command.arg(".").current_dir(&folder);
        let mut terminal = Terminal::run(command);
        assert!(terminal.wait().success());
        let (bars, lines): (Vec<_>, Vec<_>) = terminal.screen().into_iter().partition(|line| line.contains("/s"));
        let empty = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";
        assert_eq!(lines, Vec::from_iter(names.iter().map(|name| format!("{empty}  ./{name}"))));
        assert_eq!(bars.len(), 1);
    }

    fn checksum_says_that_it_was_interrupted() {
        let (folder, names) = files(400, |_| "");
        for name in &names[1..] {
            // They have no blocks, and take a while to hash.
            std::fs::File::create(folder.path().join(name)).unwrap().set_len(8 << 20).unwrap();
        }
        let mut command = run("checksum");
        command.arg(".").current_dir(&folder);
        let mut terminal = Terminal::run(command);
        eventually("a line", || terminal.written().contains("./000"));
        signal(terminal.id(), Signal::INT);
        assert_eq!(terminal.wait().code(), Some(1));
        let written = terminal.written();
        assert!(written.contains("interrupted") && !written.contains("./399"), "{written}");
    }

    fn a_second_ctrl_c_stops_convert_before_the_files_that_wait() {
        let (folder, names) = files(50, |n| if n == 0 { "text" } else { "HANG" });
        let mut command = run("convert");
        command.args(names).current_dir(&folder);
        let mut terminal = Terminal::run(command);
        eventually("a line", || terminal.written().contains("wrote 000"));
        press_ctrl_c_until(&terminal, "again to stop now");
        press_ctrl_c_until(&terminal, "convert: ");
        assert_eq!(terminal.wait().code(), Some(1));
        let screen = terminal.screen();
        assert!(screen.contains(&"wrote 000.upper".into()), "{screen:#?}");
        assert!(screen.iter().any(|line| line.starts_with("convert: ") && line.contains("cancelled")), "{screen:#?}");
    }
}
