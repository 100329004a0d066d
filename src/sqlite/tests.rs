use std::collections::BTreeMap;
use std::fs;
use std::sync::Barrier;

use super::*;
use crate::ErrorKind;

const NOTES: Format =
    Format { name: "notes", application_id: 77, version: 1, schema: "CREATE TABLE notes (text)" };

fn add(database: &mut Database, bytes: i64) -> Result<usize> {
    database.write(|c| Ok(c.execute("INSERT INTO notes VALUES (zeroblob(?))", [bytes])?))
}

fn count(path: &Path) -> i64 {
    let database = Database::open(path, &NOTES, Mode::Existing).unwrap();
    database.read(|c| Ok(c.query_row("SELECT count(*) FROM notes", [], |r| r.get(0))?)).unwrap()
}

fn contents(folder: &Path) -> BTreeMap<PathBuf, Option<Vec<u8>>> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.map(|path| (path.clone(), fs::read(path).ok())).collect()
}

#[track_caller]
fn assert_refused_untouched(folder: &Path, name: &str, mode: Mode, reason: &str) {
    let (path, before) = (folder.join(name), contents(folder));
    let error = Database::open(&path, &NOTES, mode).and_then(|db| db.check()).unwrap_err();
    let message = error.to_string();
    assert_eq!(error.kind(), ErrorKind::Storage);
    assert!(message.contains(path.to_str().unwrap()) && message.contains(reason), "{message}");
    assert!(contents(folder) == before, "the folder changed");
}

#[test]
fn a_file_that_is_not_a_database_is_left_alone() {
    let folder = tempfile::tempdir().unwrap();
    for text in ["\n".to_owned(), "a,b\n".to_owned(), "a,b\n".repeat(5000)] {
        fs::write(folder.path().join("a"), text).unwrap();
        assert_refused_untouched(folder.path(), "a", Mode::Create, "not a pipeln notes file");
    }
}

#[test]
fn a_foreign_database_is_left_alone_with_or_without_its_log() {
    let folder = tempfile::tempdir().unwrap();
    let foreign = Connection::open(folder.path().join("a")).unwrap();
    foreign.execute_batch("PRAGMA journal_mode = WAL; CREATE TABLE theirs (x)").unwrap();
    fs::copy(folder.path().join("a"), folder.path().join("b")).unwrap();
    fs::copy(folder.path().join("a-wal"), folder.path().join("b-wal")).unwrap();
    drop(foreign);
    for name in ["a", "b"] {
        assert_refused_untouched(folder.path(), name, Mode::Create, "not a pipeln notes file");
    }
}

#[test]
fn a_newer_file_is_left_alone() {
    let folder = tempfile::tempdir().unwrap();
    Database::open(&folder.path().join("a"), &Format { version: 2, ..NOTES }, Mode::Create)
        .unwrap();
    assert_refused_untouched(folder.path(), "a", Mode::Create, "version 2 is newer");
}

#[test]
fn a_cut_or_overwritten_file_is_an_error() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("a");
    add(&mut Database::open(&path, &NOTES, Mode::Create).unwrap(), 50_000).unwrap();
    let mut bytes = fs::read(&path).unwrap();
    fs::write(&path, &bytes[..8192]).unwrap();
    assert_refused_untouched(folder.path(), "a", Mode::Create, "malformed");
    bytes[4096..8192].fill(0xAB);
    fs::write(&path, bytes).unwrap();
    assert_refused_untouched(folder.path(), "a", Mode::Create, "damaged");
}

#[test]
fn a_kill_while_the_log_is_folded_in_is_not_damage() {
    let folder = tempfile::tempdir().unwrap();
    let at = |name| folder.path().join(name);
    let mut database = Database::open(&at("a"), &NOTES, Mode::Create).unwrap();
    add(&mut database, 50_000).unwrap();
    fs::copy(at("a-wal"), at("b-wal")).unwrap();
    drop(database);
    fs::write(at("b"), &fs::read(at("a")).unwrap()[..8192]).unwrap();
    assert_eq!(count(&at("b")), 1);
}

#[test]
fn a_path_with_no_file_to_use_is_an_error() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("empty"), "").unwrap();
    fs::create_dir(folder.path().join("sub")).unwrap();
    assert_refused_untouched(folder.path(), "no/a", Mode::Create, "folder does not exist");
    assert_refused_untouched(folder.path(), "sub", Mode::Create, "not a regular file");
    assert_refused_untouched(folder.path(), "a", Mode::Existing, "does not exist");
    assert_refused_untouched(folder.path(), "empty", Mode::Existing, "empty");
}

#[test]
#[cfg(unix)]
fn a_path_is_never_a_uri_or_memory() {
    for name in ["", ":memory:", "file:a?mode=memory"] {
        assert!(Database::open(Path::new(name), &NOTES, Mode::Existing).is_err());
    }
    let folder = tempfile::tempdir().unwrap();
    for name in [":memory:", "file:a?mode=memory", "50%41 é#"] {
        let path = folder.path().join(name);
        add(&mut Database::open(&path, &NOTES, Mode::Create).unwrap(), 1).unwrap();
        assert!(path.is_file());
        assert_eq!(count(&path), 1);
    }
}

#[test]
fn a_full_disk_is_an_error_and_loses_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("a");
    let mut database = Database::open(&path, &NOTES, Mode::Create).unwrap();
    add(&mut database, 1).unwrap();
    database.connection.pragma_update(None, "max_page_count", 3).unwrap();
    let message = add(&mut database, 50_000).unwrap_err().to_string();
    assert!(message.contains("full") && message.contains(path.to_str().unwrap()), "{message}");
    assert_eq!(count(&path), 1);
}

#[test]
fn many_can_create_and_share_one_file_at_once() {
    let folder = tempfile::tempdir().unwrap();
    for round in 0..10 {
        let (path, start) = (folder.path().join(round.to_string()), Barrier::new(6));
        std::thread::scope(|scope| {
            for _ in 0..6 {
                scope.spawn(|| {
                    start.wait();
                    add(&mut Database::open(&path, &NOTES, Mode::Create).unwrap(), 1).unwrap();
                });
            }
        });
        assert_eq!(count(&path), 6);
    }
}
