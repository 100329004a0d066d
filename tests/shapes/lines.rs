//! `lines` and `lines_lossy`.

use std::io::{self, Read, Write};

use pipeln::prelude::*;

use crate::common::*;

/// Gives its bytes a few at a time, and is interrupted between them.
struct Trickle(io::Cursor<Vec<u8>>, fastrand::Rng);

impl Read for Trickle {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.1.usize(..6) {
            0 => Err(io::ErrorKind::Interrupted.into()),
            most => self.0.read(&mut buffer[..most]),
        }
    }
}

fn error_of(bytes: impl Into<Vec<u8>>) -> String {
    pipeln::lines(io::Cursor::new(bytes.into())).wait().unwrap_err().to_string()
}

watched! {
    fn lines_match_the_standard_librarys_however_the_bytes_arrive() {
        for seed in 0..300 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let parts = ["\n", "\r\n", "\r", "a", "é", "語", " ", "word"];
            let text: String = (0..rng.usize(..40)).map(|_| parts[rng.usize(..8)]).collect();
            let marked = if rng.bool() { format!("\u{feff}{text}") } else { text.clone() };
            let got = pipeln::lines(Trickle(io::Cursor::new(marked.into()), rng)).wait().unwrap();
            assert_eq!(got, text.lines().collect::<Vec<_>>(), "seed {seed}");
        }
    }

    fn lines_of_any_length_reach_workers_whole_and_are_counted() {
        let length = |n: usize| if n % 20_000 == 7 { 600_000 } else { n % 50 };
        let text: String = (0..60_000).map(|n| "x".repeat(length(n)) + "\n").collect();
        let lengths = thread::map(|line: String| line.len()).workers(2) | sync::ordered();
        let stage = pipeln::lines(io::Cursor::new(text)) | lengths;
        let monitor = stage.monitor();
        assert!(stage.wait().unwrap().into_iter().eq((0..60_000).map(length)));
        assert_eq!(monitor.report().done(), 60_000);
    }

    fn a_line_is_given_as_soon_as_it_has_arrived() {
        let (reader, mut writer) = io::pipe().unwrap();
        let mut lines = (pipeln::lines(reader) | thread::map(|line: String| line)).into_iter();
        for (written, line) in [("a\nb", "a"), ("c\r\n", "bc"), ("\n", "")] {
            writer.write_all(written.as_bytes()).unwrap();
            assert_eq!(lines.next().unwrap().unwrap(), line);
        }
        drop(writer);
        assert!(lines.next().is_none());
    }

    fn stop_on_ends_lines_whose_reader_is_blocked() {
        let (reader, _writer) = io::pipe().unwrap();
        let stage = pipeln::lines(reader).stop_on(async { tokio::time::sleep(ms(20)).await });
        assert!(stage.wait().unwrap().is_empty());
    }

    fn bad_bytes_are_an_error_with_their_line_after_the_good_lines() {
        let bytes = ["good\n".repeat(100_000).as_bytes(), b"caf\xe9\nmore\n"].concat();
        let mut read: Vec<_> = pipeln::lines(io::Cursor::new(bytes.clone())).into_iter().collect();
        let error = read.pop().unwrap().unwrap_err().to_string();
        assert!(error.contains("line 100001 is not UTF-8 at byte 4"), "{error}");
        assert_eq!(read.len(), 100_000);
        let lossy = pipeln::lines_lossy(io::Cursor::new(bytes)).wait().unwrap();
        assert_eq!(lossy[100_000..], ["caf\u{fffd}", "more"]);
    }

    fn utf_16_is_named_with_its_mark_or_without() {
        for text in ["\u{feff}id,name\n1,é\n", "id,name\n", "a\n"] {
            for to_bytes in [u16::to_le_bytes, u16::to_be_bytes] {
                let error = error_of(text.encode_utf16().flat_map(to_bytes).collect::<Vec<_>>());
                assert!(error.contains("line 1 is UTF-16"), "{error}");
            }
        }
    }

    fn a_read_error_keeps_its_type_and_names_the_line() {
        let folder = tempfile::tempdir().unwrap();
        let write_only = std::fs::File::create(folder.path().join("file")).unwrap();
        let cause = (&write_only).read(&mut [0]).unwrap_err();
        let error = pipeln::lines("a\nb\nc".as_bytes().chain(write_only)).wait().unwrap_err();
        assert!(error.to_string().contains("could not read line 3"), "{error}");
        assert_eq!(error.downcast_ref::<io::Error>().unwrap().raw_os_error(), cause.raw_os_error());
    }

    fn an_endless_line_is_an_error() {
        let error = pipeln::lines("a\n".as_bytes().chain(io::repeat(b'x'))).wait().unwrap_err();
        assert!(error.to_string().contains("line 2 is longer than 256 MiB"), "{error}");
    }
}
