//! A program on a pseudo-terminal, and what a person would see of it.

use std::fs::File;
use std::io::Read;
use std::os::fd::{FromRawFd, OwnedFd};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

const WIDTH: u16 = 80;
const HEIGHT: u16 = 500;

pub struct Terminal {
    child: Child,
    bytes: Arc<Mutex<Vec<u8>>>,
    reader: Option<JoinHandle<()>>,
}

impl Terminal {
    /// Starts `command` with the terminal as its standard output and error.
    pub fn run(mut command: Command) -> Self {
        let (ours, theirs) = open();
        command.env("TERM", "xterm").stdin(Stdio::null());
        let child = command.stdout(theirs.try_clone().unwrap()).stderr(theirs).spawn().unwrap();

        let bytes = Arc::<Mutex<Vec<u8>>>::default();
        let (mut ours, all) = (File::from(ours), bytes.clone());
        let reader = std::thread::spawn(move || {
            let mut block = [0; 4096];
            while let Ok(count @ 1..) = ours.read(&mut block) {
                all.lock().unwrap().extend(&block[..count]);
            }
        });
        Self { child, bytes, reader: Some(reader) }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn wait(&mut self) -> ExitStatus {
        self.reader.take().unwrap().join().unwrap();
        self.child.wait().unwrap()
    }

    /// All that was written, with its escape codes.
    pub fn written(&self) -> String {
        String::from_utf8_lossy(&self.bytes.lock().unwrap()).into()
    }

    /// The lines that are not blank, as the terminal shows them now.
    pub fn screen(&self) -> Vec<String> {
        let mut terminal = vt100::Parser::new(HEIGHT, WIDTH, 0);
        terminal.process(&self.bytes.lock().unwrap());
        let rows = terminal.screen().rows(0, WIDTH).map(|row| row.trim_end().to_owned());
        rows.filter(|row| !row.is_empty()).collect()
    }
}

/// The two ends of a new terminal. No other child inherits them, or it would never close.
#[allow(unsafe_code)]
pub fn open() -> (OwnedFd, OwnedFd) {
    let flags = libc::O_RDWR | libc::O_NOCTTY | libc::O_CLOEXEC;
    let size = libc::winsize { ws_row: HEIGHT, ws_col: WIDTH, ws_xpixel: 0, ws_ypixel: 0 };
    // SAFETY: each request gets the argument that it takes, and both descriptors are new and valid.
    unsafe {
        let ours = libc::posix_openpt(flags);
        assert!(ours >= 0 && libc::unlockpt(ours) == 0);
        let theirs = libc::ioctl(ours, libc::TIOCGPTPEER, flags);
        assert!(theirs >= 0 && libc::ioctl(theirs, libc::TIOCSWINSZ, &size) == 0);
        (OwnedFd::from_raw_fd(ours), OwnedFd::from_raw_fd(theirs))
    }
}
