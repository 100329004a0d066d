use pipeln::tune::{Distribution as D, Sample, Space};
use serde::{Deserialize, Serialize};

use crate::support::{assert_mistake, everything, line};

const WRITTEN: &str = include_str!("fixtures/space.json");

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Kernel {
    Linear,
    Poly { degree: u8 },
}

fn known() -> Sample {
    let tree = Space::new().add("depth", D::int(300..=300)).add("prune", D::boolean(1.0));
    let space = Space::new().add("learning_rate", D::fixed(0.5)).nest("tree", tree);
    space.add("kernel", D::choice([Kernel::Poly { degree: 3 }])).sample(0).unwrap()
}

#[test]
fn a_space_round_trips_through_json() {
    let json = everything().to_json().unwrap();
    assert_eq!(Space::from_json(&json).unwrap(), everything());
    assert_eq!(Space::from_json(&json).unwrap().to_json().unwrap(), json);
}

#[test]
fn a_written_space_reads_the_same_however_it_was_saved() {
    let expected = Space::new()
        .add("rate", D::real(0.0001..=0.5).log())
        .add("loss", D::weighted([("hinge", 3.0), ("größe", 1.0)]))
        .add("tree.depth", D::int(2..=12).step(2))
        .add("tree.prune", D::boolean(0.25));
    let windows = format!("\u{feff}{}", WRITTEN.replace('\n', "\r\n"));
    let utf16 = |text: &str, f: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(f).collect();
    let files: [Vec<u8>; 5] = [
        WRITTEN.into(),
        windows.clone().into(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(WRITTEN, u16::to_le_bytes),
    ];
    for bytes in files {
        assert_eq!(Space::from_json(bytes).unwrap(), expected);
    }
    let latin1: Vec<u8> = WRITTEN.chars().map(|c| c as u8).collect();
    assert_mistake(Space::from_json(latin1), &["line 5", "UTF-8"]);
}

#[test]
fn a_mistake_in_a_written_space_is_named() {
    for (right, wrong, parts) in [
        (r#""step""#, r#""stpe""#, &["`tree.depth`", "`stpe`", "did you mean `step`"][..]),
        (r#""int""#, r#""integer""#, &["`tree.depth`", "`integer`", "`int`"]),
        (r#""type": "int""#, r#""tpye": "int""#, &["`tree.depth`", "`tpye`"]),
        (r#""low": 2, "#, "", &["`tree.depth`", "`low` is missing"]),
        (r#""low": 2"#, r#""low": "2""#, &["`tree.depth`", "`low` must be a number"]),
        (r#""low": 2"#, r#""low": 2.5"#, &["`tree.depth`", "whole"]),
        (r#""low": 2"#, r#""low": 20"#, &["`tree.depth`", "above `high`"]),
        ("[3, 1]", "[3]", &["`loss`", "`weights`"]),
        (r#""prune""#, r#""depth""#, &["`depth` is written twice", "line 8"]),
        (r#""rate""#, r#""tree.depth""#, &["`tree.depth`", "twice"]),
        (r#""prune": {"#, r#""leaves": 3, "prune": {"#, &["`tree.leaves`", "\"fixed\""]),
        ("true },", "true }", &["line 5"]),
        (r#""version": 1"#, r#""version": 2"#, &["version 2"]),
        (r#""version": 1,"#, "", &["`version` is missing"]),
        (r#""space""#, r#""spaces""#, &["`spaces`"]),
    ] {
        assert_mistake(Space::from_json(WRITTEN.replace(right, wrong)), parts);
    }
}

#[test]
fn a_bad_name_or_distribution_is_named() {
    let flag = || D::boolean(0.5);
    assert_mistake(line().add("x", flag()).sample(0), &["`x`", "twice"]);
    assert_mistake(line().add("x.y", flag()).to_json(), &["`x` is both"]);
    assert_mistake(line().add("a..b", flag()).sample(0), &["`a..b`"]);
    assert_mistake(line().add("a ", flag()).sample(0), &["`a `"]);
    assert_mistake(line().nest("s", line().add("y", flag().log())).sample(0), &["`s.y`", "`log`"]);
}

#[test]
fn a_sample_encodes_to_numbers_and_back_exactly() {
    let space = everything();
    for seed in 0..300 {
        let sample = space.sample(seed).unwrap();
        let numbers = space.encode(&sample).unwrap();
        assert_eq!(space.decode(&numbers).unwrap(), sample);
    }
}

#[test]
fn any_finite_numbers_decode_into_the_space() {
    let space = everything();
    let width = space.encode(&space.sample(0).unwrap()).unwrap().len();
    for x in [f64::MIN, -7.3, 0.0, 0.49, 2.0, 1e17, f64::MAX] {
        let sample = space.decode(&vec![x; width]).unwrap();
        space.encode(&sample).unwrap();
        assert_ne!(sample.get::<String>("loss").unwrap(), "never");
    }
    assert_mistake(line().decode(&[]), &["1 numbers, not 0"]);
    assert_mistake(line().decode(&[f64::NAN]), &["`x`"]);
    assert_mistake(line().encode(&space.sample(0).unwrap()), &["no setting `bias`"]);
    assert_mistake(line().encode(&known()), &["lacks `x`"]);
}

#[test]
fn values_are_read_with_their_types() {
    #[derive(Debug, PartialEq, Deserialize)]
    struct Tree {
        depth: usize,
        leaves: Option<u32>,
    }
    #[derive(Debug, PartialEq, Deserialize)]
    struct Settings {
        learning_rate: f32,
        kernel: Kernel,
        tree: Tree,
    }
    let (kernel, tree) = (Kernel::Poly { degree: 3 }, Tree { depth: 300, leaves: None });
    assert_eq!(known().get::<f64>("tree.depth").unwrap(), 300.0);
    assert_eq!(known().get::<Tree>("tree").unwrap(), tree);
    assert_eq!(known().parse::<Settings>().unwrap(), Settings { learning_rate: 0.5, kernel, tree });
}

#[test]
fn a_misspelt_name_or_a_wrong_type_is_named() {
    #[derive(Debug, PartialEq, Deserialize)]
    struct Misspelt {
        lerning_rate: Option<f64>,
    }
    #[derive(Debug, PartialEq, Deserialize)]
    struct Outer<T> {
        tree: T,
    }
    #[derive(Debug, PartialEq, Deserialize)]
    struct Narrow {
        depth: u8,
    }
    assert_mistake(known().get::<u32>("tree.dpeth"), &["`tree.dpeth`", "mean `tree.depth`?"]);
    assert_mistake(known().get::<u32>("zzz"), &["`zzz`", "`kernel`"]);
    assert_mistake(known().get::<u32>("learning_rate"), &["`learning_rate`", "u32"]);
    assert_mistake(known().get::<u32>("tree"), &["`tree`", "u32"]);
    assert_mistake(known().parse::<Misspelt>(), &["`lerning_rate`", "mean `learning_rate`?"]);
    assert_mistake(known().parse::<Outer<Narrow>>(), &["`tree.depth`", "u8"]);
    assert_mistake(known().parse::<Outer<Outer<u8>>>(), &["`tree`", "missing field"]);
}

#[test]
fn comments_notes_trailing_commas_and_odd_blanks_are_read() {
    for (plain, other) in [
        ("{\n", "// \"a\" space,\n/* of\nfour */ { # settings\n"),
        ("\n", " // why\r"),
        ("[3, 1]", "[3, 1, /* more? */ ]"),
        ("\n    }\n  }", ",\n    }, // last\n  },"),
        (": ", ":\u{a0}\u{200b}"),
        (r#""version""#, r#""$schema": "https://example.com/s", "description": "all", "version""#),
        (r#""type": "int""#, r#""description": "how deep, ] // or \"not\\", "type": "int""#),
        (r#""tree": {"#, r#""tree": { "description": "the model", "$comment": "new","#),
    ] {
        let changed = WRITTEN.replace(plain, other);
        assert_ne!(changed, WRITTEN);
        assert_eq!(
            Space::from_json(changed).unwrap(),
            Space::from_json(WRITTEN).unwrap(),
            "{other}"
        );
    }
    let space = Space::new().add("description", D::choice(["a,]", "//b", "#\u{a0}/*", "\\"]));
    assert_eq!(Space::from_json(space.to_json().unwrap()).unwrap(), space);
}

#[test]
fn a_spelling_that_is_not_json_is_named_with_its_cure() {
    for (right, wrong, parts) in [
        ("0.5,", "0,5,", ["line 4", "`0,5` has a comma; write decimals with a point"]),
        ("0.25", "0,25", ["line 8", "`0,25`"]),
        ("0.5", ".5", ["line 4", "write `.5` as `0.5`"]),
        ("0.5", "-.5", ["line 4", "write `-.5` as `-0.5`"]),
        ("12", "12.", ["line 7", "write `12.` as `12`"]),
        ("12", "1_200", ["line 7", "write `1_200` as `1200`"]),
        ("12", "+12", ["line 7", "write `+12` as `12`"]),
        ("12", "−12", ["line 7", "`−` is not the minus sign"]),
        ("12", "NaN", ["line 7", "must be finite"]),
        ("true", "True", ["line 4", "write `True` as `true`"]),
        ("true", "None", ["line 4", "write `None` as `null`"]),
        (r#""step""#, "step", ["line 7", r#"write `step` as `"step"`"#]),
        (r#""int""#, "'int'", ["line 7", "double quotes"]),
        (r#""int""#, "“int”", ["line 7", "`“` is a curly quote"]),
        (r#""int""#, "\"int”", ["line 7", "`”` is a curly quote"]),
        (r#""größe""#, r#""größe"#, ["line 5", ""]),
        (r#""low": 2"#, r#""low"： 2"#, ["line 7", "U+FF1A"]),
        ("[3, 1]", "[3,, 1]", ["line 5", "`, 1] },`"]),
        ("[3, 1]", "[,]", ["line 5", "expected value"]),
        ("[3, 1]", "[3, 1] /* ", ["line 5", "no `*/`"]),
        (WRITTEN, " // nothing\r\n", ["bad space", "it is empty"]),
    ] {
        assert_mistake(Space::from_json(WRITTEN.replace(right, wrong)), &parts);
    }
}

#[test]
fn no_damage_to_a_written_space_panics() {
    let chars: Vec<_> = WRITTEN.chars().collect();
    for at in 0..chars.len() {
        for put in ["", "\"", "\\", "/*", "#", ",", "\n", "é", "“", "\u{a0}"] {
            let [before, after] = [&chars[..at], &chars[at + 1..]].map(String::from_iter);
            for text in [format!("{before}{put}{after}"), format!("{before}{put}")] {
                assert!(
                    Space::from_json(text)
                        .err()
                        .is_none_or(|e| e.kind() == pipeln::ErrorKind::Config)
                );
            }
        }
    }
}

#[test]
fn a_distribution_among_the_values_of_a_choice_is_refused() {
    let inner = serde_json::json!({"rate": {"type": "real", "low": 0, "high": 1}});
    let read = |setting: String| {
        Space::from_json(format!(r#"{{"version": 1, "space": {{"a": {setting}}}}}"#))
    };
    for setting in [
        format!(r#"{{"type": "choice", "values": [1, {inner}]}}"#),
        format!(r#"{{"type": "priority", "values": [[{inner}]]}}"#),
        format!(r#"{{"type": "repeat", "count": 2, "of": {{"type": "fixed", "value": {inner}}}}}"#),
    ] {
        assert_mistake(read(setting), &["`a`", "branch", "literal"]);
    }
    let _ = read(
        r#"{"type": "choice", "values": [{"type": "normal"}, {"type": "conv", "low": 1}]}"#.into(),
    )
    .unwrap();
    let meant = Space::new().add("a", D::choice([inner]));
    assert_eq!(Space::from_json(meant.to_json().unwrap()).unwrap(), meant);
}

#[test]
fn a_space_of_the_first_release_is_read_and_written_as_it_was() {
    let written = include_str!("fixtures/space-v1.json").replace('\r', "");
    assert_eq!(Space::from_json(&written).unwrap().to_json().unwrap(), written);
}

#[test]
fn the_log_scale_encodes_to_logarithms_and_back() {
    let space = line()
        .add("rate", D::real(1e-5..=0.1).log())
        .add("size", D::log_normal(0.0, 1.0).quantize(1));
    let sample = space.sample_of(serde_json::json!({"x": 0.5, "rate": 0.001, "size": 0})).unwrap();
    assert_eq!(space.encode_log(&sample).unwrap(), [0.001f64.ln(), 0.0, 0.5]);

    let space = everything();
    for sample in (0..100).map(|seed| space.sample(seed).unwrap()) {
        let back = space.decode_log(&space.encode_log(&sample).unwrap()).unwrap();
        let mut pairs =
            space.encode(&sample).unwrap().into_iter().zip(space.encode(&back).unwrap());
        assert!(pairs.all(|(a, b)| (a - b).abs() <= 1e-12 * a.abs()), "{sample}");
    }
    let width = space.encode(&space.sample(0).unwrap()).unwrap().len();
    for x in [f64::MIN, 0.0, f64::MAX] {
        space.encode(&space.decode_log(&vec![x; width]).unwrap()).unwrap();
    }
}
