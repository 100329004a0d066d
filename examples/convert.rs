//! Converts files with a function that sometimes crashes or hangs. It finishes the good ones and
//! lists the bad ones. Ctrl-C finishes the files that it has taken; a second one begins no more.
//!
//! ```text
//! echo hello > a.txt; echo CRASH > b.txt; echo HANG > c.txt
//! cargo run --example convert -- a.txt b.txt c.txt
//! ```

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use pipeln::prelude::*;
#[cfg(feature = "progress")]
use pipeln::suspend_bars;
use tokio::signal::ctrl_c;

#[cfg(not(feature = "progress"))]
fn suspend_bars<R>(print: impl FnOnce() -> R) -> R {
    print()
}

/// Stands for a C library that cannot be trusted with every input.
fn convert(path: PathBuf) -> std::io::Result<PathBuf> {
    let text = std::fs::read_to_string(&path)?;
    match text.trim() {
        "CRASH" => std::process::abort(),
        "HANG" => std::thread::sleep(Duration::MAX),
        _ => {}
    }
    let converted = path.with_added_extension("upper");
    std::fs::write(&converted, text.to_uppercase())?;
    Ok(converted)
}

async fn second_ctrl_c() {
    let _ = ctrl_c().await;
    suspend_bars(|| eprintln!("finishing; press Ctrl-C again to stop now"));
    let _ = ctrl_c().await;
}

fn main() -> ExitCode {
    let files: Vec<PathBuf> = std::env::args_os().skip(1).map(Into::into).collect();
    let step = process::try_map(convert)
        .name("convert")
        .workers(4)
        .maxsize(4) // Ctrl-C then has little to wait for.
        .timeout(Duration::from_secs(2))
        .results();
    let stage = (files | step).stop_on(ctrl_c()).cancel_on(second_ctrl_c());
    #[cfg(feature = "progress")]
    let stage = stage.progress_bar();

    let mut code = ExitCode::SUCCESS;
    for converted in stage {
        if !matches!(converted, Ok(Ok(_))) {
            code = ExitCode::FAILURE;
        }
        suspend_bars(|| match converted {
            Ok(Ok(path)) => println!("wrote {}", path.display()),
            Ok(Err(rejected)) => eprintln!("{}: {rejected}", rejected.item().display()),
            Err(error) => eprintln!("convert: {error}"),
        });
    }
    code
}
