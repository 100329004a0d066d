use std::time::Duration;

use bytes::Bytes;

use super::*;
use crate::ErrorKind;

fn hex(text: &str) -> Bytes {
    let digits: Vec<_> = text.chars().filter_map(|digit| digit.to_digit(16)).collect();
    digits.chunks(2).map(|pair| (pair[0] * 16 + pair[1]) as u8).collect()
}

fn body_of(message: Bytes) -> Bytes {
    match open(message).unwrap() {
        Body::Inline(body) => body,
        stored => panic!("{stored:?}"),
    }
}

const WORK: &str = "706c 0001 0000000000000007 00  01 000000003b9aca00 92 a26869 cd0102";
const REPORT: &str = "706c 0001 0000000000000000 00  00000000000000aa 000000003b9aca00
    0000000000000001 00 01 0000000000000002
    0000000000000002 01 0000000000000003 00000000000000dd 00000002 00000001 c2 00000001 c3
    0000000000000003 02 0000000000000000 00000000000000dd 00000000
    0000000000000004 03 0000000000000009 00000000000000dd 00000000
    0000000000000005 04 0000000000000000 00000000000000dd 00000000 01 00000002 6e6f";
const ANSWER: &str = "706c 0001 0000000000000000 00  00 0000000000000000 01 0000000000000005
    02 0000000000000006 03 0000000000000007 04 0000000000000000 05 0000000000000000";

#[test]
fn work_of_version_1_never_changes() {
    let item = encode(&("hi".to_owned(), 258u16)).unwrap();
    let work = Work { again: true, timeout: Some(Duration::from_secs(1)), item };
    assert_eq!(inline(7, &work.write()), hex(WORK));
    assert_eq!(work.message(7), hex(WORK));
    assert_eq!(id_of(&hex(WORK)), Some(7));
    assert_eq!(Work::read(body_of(hex(WORK))).unwrap(), work);

    let untimed = Work { again: false, timeout: None, item: hex("c0") };
    assert_eq!(untimed.write(), hex("00 ffffffffffffffff c0"));
    assert_eq!(Work::read(hex("00 ffffffffffffffff c0")).unwrap(), untimed);

    let pointer = hex("706c 0001 0000000000000007 01 6162");
    assert_eq!(stored(7, "ab"), pointer);
    assert_eq!(open(pointer).unwrap(), Body::Stored("ab".into()));
}

#[test]
fn reports_and_answers_of_version_1_never_change() {
    let progress = |first, results, ending| {
        Entry::Progress(Progress { first, digest: Digest(0xdd), results, ending })
    };
    let entries = vec![
        (1, Entry::Claim { delivery: 2, alone: true }),
        (2, progress(3, vec![hex("c2"), hex("c3")], None)),
        (3, progress(0, vec![], Some(Ending::Done))),
        (4, progress(9, vec![], Some(Ending::Parked))),
        (5, progress(0, vec![], Some(Ending::Failed(ErrorKind::Panicked, "no".into())))),
    ];
    let report = Report { worker: 0xaa, lease: Duration::from_secs(1), entries };
    assert_eq!(inline(0, &report.write()), hex(REPORT));
    assert_eq!(Report::read(body_of(hex(REPORT))).unwrap(), report);

    use Decision::*;
    let answer = Answer(vec![Settled, Go(5), Full(6), Behind(7), Taken, Alone]);
    assert_eq!(inline(0, &answer.write()), hex(ANSWER));
    assert_eq!(Answer::read(body_of(hex(ANSWER))).unwrap(), answer);
}

const BATCH: &str = "706c 0001 8000000000000003 02  ffffffffffffffff
    0000000000000007 00000001 c2  0000000000000008 00000002 cc09";
const PART: &str = "706c 0001 00000000000000aa 03  0000000000000005 0000000000000003 6465";
const RETURNED: &str = "706c 0001 0000000000000000 00  00000000000000aa 000000003b9aca00
    0000000000000007 05 0000000000000002";

#[test]
fn batches_and_parts_of_version_1_never_change() {
    let mut batch = Batch::new(3, None);
    batch.add(7, &hex("c2"));
    batch.add(8, &hex("cc09"));
    assert_eq!(batch.finish(), hex(BATCH));
    let Ok(Body::Batch(body)) = open(hex(BATCH)) else { panic!("not a batch") };
    let work = |item| Work { again: false, timeout: None, item: hex(item) };
    assert_eq!(Batch::read(body).unwrap(), [(7, work("c2")), (8, work("cc09"))]);

    let entries = vec![(7, Entry::Returned { delivery: 2 })];
    let report = Report { worker: 0xaa, lease: Duration::from_secs(1), entries };
    assert_eq!(inline(0, &report.write()), hex(RETURNED));
    assert_eq!(Report::read(body_of(hex(RETURNED))).unwrap(), report);

    let part = Part { total: 5, offset: 3, bytes: "de".into() };
    assert_eq!(part.write(0xaa), hex(PART));
    let Ok(Body::Part(body)) = open(hex(PART)) else { panic!("not a part") };
    assert_eq!(Part::read(body).unwrap(), part);
}

#[test]
fn notices_of_version_1_never_change() {
    for (notice, bytes) in [
        (
            Notice::Lease(Duration::from_secs(8)),
            "706c 0001 0000000000000000 00  0000000000000000 00000001dcd65000",
        ),
        (Notice::Finishing(0xab), "7066 0001 00000000000000ab"),
        (Notice::RunEnded(0xab), "706c 0001 00000000000000ab 00"),
        (
            Notice::Withdrawn(0xab, vec![1, 2]),
            "7077 0001 00000000000000ab 0000000000000001 0000000000000002",
        ),
    ] {
        assert_eq!(notice.write(), hex(bytes));
        assert_eq!(Notice::read(&hex(bytes)), Some(notice));
    }
}

#[test]
fn parts_make_a_whole_only_in_turn_and_for_each_worker_apart() {
    let (mut parts, now) = (Assembler::default(), std::time::Instant::now());
    let part = |offset, text: &'static str| Part { total: 5, offset, bytes: text.into() };
    assert_eq!(parts.add(1, part(0, "xx"), now), Assembled::Incomplete);
    assert_eq!(parts.add(1, part(0, "ab"), now), Assembled::Incomplete);
    assert_eq!(parts.add(2, part(2, "zzz"), now), Assembled::Gap);
    assert_eq!(parts.add(1, part(2, "cde"), now), Assembled::Whole("abcde".into()));

    assert_eq!(parts.add(1, part(0, "ab"), now), Assembled::Incomplete);
    parts.drop_abandoned(now + Duration::from_secs(60));
    assert_eq!(parts.add(1, part(2, "cde"), now), Assembled::Gap);
}

#[test]
fn the_digest_of_version_1_never_changes() {
    let mut digest = Digest::default();
    digest.add(b"a");
    digest.add(b"some bytes");
    assert_eq!(digest, Digest(0x2e399242e1c2b527));
}

#[test]
fn damaged_messages_give_errors_and_never_a_panic() {
    let mut random = fastrand::Rng::with_seed(9);
    let sound = [WORK, REPORT, ANSWER, BATCH, PART, RETURNED].map(hex);
    for round in 0..30_000 {
        let mut message = sound[round % sound.len()].to_vec();
        let at = random.usize(..message.len());
        message[at] = random.u8(..);
        message.truncate(random.usize(..2 * message.len()));
        let _ = Notice::read(&message);
        if let Ok(Body::Inline(body) | Body::Batch(body) | Body::Part(body)) = open(message.into())
        {
            let _ = (Batch::read(body.clone()), Part::read(body.clone()));
            let _ = (Work::read(body.clone()), Report::read(body.clone()), Answer::read(body));
        }
    }
}
