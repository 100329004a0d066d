use std::collections::BTreeMap;

use pipeln::tune::Distribution as D;
use serde::Deserialize;
use serde_json::Value;

use crate::support::assert_mistake;

#[derive(Deserialize)]
struct Reference {
    min: Option<f64>,
    max: Option<f64>,
    mean: f64,
    variance: f64,
    inverse_cdf: Vec<(f64, f64)>,
    pdf_and_cdf: Vec<(f64, f64, f64)>,
}

fn cases() -> Vec<(&'static str, D, Reference)> {
    let mut scipy: BTreeMap<&str, Reference> =
        serde_json::from_str(include_str!("fixtures/scipy.json")).unwrap();
    let ours = [
        ("fixed", D::fixed(2.5)),
        ("boolean", D::boolean(0.3)),
        ("choice", D::choice([4, 1, 8])),
        ("weighted", D::weighted([(0.5, 5.0), (-1.0, 2.0), (3.0, 1.0), (9.0, 0.0)])),
        ("priority", D::priority([32, 16, 8])),
        ("int", D::int(-3..=9)),
        ("int step", D::int(10..=35).step(7)),
        ("int log", D::int(1..=100).log()),
        ("int log step", D::int(8..=256).log().step(8)),
        ("real", D::real(-2.0..=5.0)),
        ("real step", D::real(0.1..=0.7).step(0.1)),
        ("real log", D::real(0.001..=10.0).log()),
        ("real log step", D::real(0.1..=0.7).step(0.1).log()),
        ("normal", D::normal(3.0, 2.0)),
        ("normal clipped", D::normal(3.0, 2.0).clip(0.0..=4.0)),
        ("normal clipped below", D::normal(3.0, 2.0).clip(2.0..)),
        ("normal far tail", D::normal(0.0, 1.0).clip(9.0..=10.0)),
        ("log normal", D::log_normal(3.0, 0.5)),
        ("log normal clipped", D::log_normal(3.0, 1.5).clip(2.0..=20.0)),
        ("quantized real", D::real(0.0..=1.0).quantize(0.25)),
        ("quantized normal", D::normal(3.0, 2.0).quantize(0.5)),
        ("quantized log normal", D::log_normal(4.0, 1.0).quantize(1)),
        ("mixture", D::mixture([(D::normal(-2.0, 0.5), 1.0), (D::real(0.0..=4.0), 3.0)])),
        ("discrete mixture", D::mixture([(D::int(0..=3), 1.0), (D::fixed(2), 1.0)])),
    ];
    assert_eq!(ours.len(), scipy.len());
    ours.into_iter().map(|(name, ours)| (name, ours, scipy.remove(name).unwrap())).collect()
}

#[track_caller]
fn assert_close(name: &str, ours: pipeln::Result<f64>, theirs: f64) {
    let ours = ours.unwrap();
    let close = ours == theirs || (ours - theirs).abs() <= 1e-8 * theirs.abs().min(1e300) + 1e-12;
    assert!(close, "{name}: {ours} is not {theirs}");
}

#[test]
fn every_statistic_agrees_with_scipy() {
    for (name, ours, scipy) in cases() {
        assert_eq!(ours.min().unwrap(), scipy.min.unwrap_or(f64::NEG_INFINITY), "{name}");
        assert_eq!(ours.max().unwrap(), scipy.max.unwrap_or(f64::INFINITY), "{name}");
        assert_close(name, ours.mean(), scipy.mean);
        assert_close(name, ours.variance(), scipy.variance);
        for (probability, x) in scipy.inverse_cdf {
            assert_close(name, ours.inverse_cdf(probability), x);
        }
        for (x, pdf, cdf) in scipy.pdf_and_cdf {
            assert_close(name, ours.pdf(x), pdf);
            assert_close(name, ours.cdf(x), cdf);
        }
    }
}

#[test]
fn sampled_moments_agree_with_scipy() {
    const DRAWS: u64 = 4000;
    let assert_mean = |name, xs: &[f64], expected: f64| {
        let mean = xs.iter().sum::<f64>() / DRAWS as f64;
        let error = xs.iter().map(|x| (x - mean).powi(2)).sum::<f64>().sqrt() / DRAWS as f64;
        assert!((mean - expected).abs() <= 4.0 * error, "{name}: {mean} is not {expected}");
    };
    for (name, ours, scipy) in cases() {
        let number = |value: Value| value.as_f64().unwrap_or_else(|| f64::from(value == true));
        let xs: Vec<_> = (0..DRAWS).map(|seed| number(ours.sample(seed).unwrap())).collect();
        assert_mean(name, &xs, scipy.mean);
        let squares: Vec<_> = xs.iter().map(|x| (x - scipy.mean).powi(2)).collect();
        assert_mean(name, &squares, scipy.variance);
        assert!(xs[..100].iter().all(|x| ours.pdf(x).unwrap() > 0.0), "{name}");
    }
}

#[test]
fn the_inverse_cdf_undoes_the_cdf_also_at_a_jump() {
    for (name, ours, scipy) in cases() {
        for (_, x) in scipy.inverse_cdf {
            assert_close(name, ours.inverse_cdf(ours.cdf(x).unwrap()), x);
        }
        assert_eq!(ours.inverse_cdf(0.0).unwrap(), ours.min().unwrap());
        assert_eq!(ours.inverse_cdf(1.0).unwrap(), ours.max().unwrap());
        assert_eq!(ours.cdf(f64::NEG_INFINITY).unwrap(), 0.0);
        assert_eq!(ours.cdf(f64::INFINITY).unwrap(), 1.0);
    }
}

#[test]
fn a_seed_gives_the_values_that_it_always_gave() {
    assert_eq!(D::int(0..=999).repeat(4).sample::<[u32; 4]>(1).unwrap(), [148, 89, 875, 915]);
}

#[test]
fn decimal_steps_give_round_numbers() {
    let tenths = D::real(0.0..=0.3).step(0.1);
    assert_eq!(tenths.max().unwrap(), 0.3);
    for seed in 0..50 {
        assert!([0.0, 0.1, 0.2, 0.3].contains(&tenths.sample(seed).unwrap()));
    }
}

#[test]
fn huge_and_empty_ranges_have_their_statistics() {
    assert_close("int", D::int(0..=1 << 52).mean(), (1u64 << 51) as f64);
    assert_close("log", D::int(1..=1 << 40).log().mean(), 2f64.powi(40) / 2f64.powi(40).ln());
    assert_eq!(D::real(2.0..=2.0).log().variance().unwrap(), 0.0);
    assert_eq!(D::int(0..=(1 << 52) - 1).step(2).max().unwrap(), 2f64.powi(52) - 2.0);
    assert_eq!(D::int(7..=7).sample::<u8>(0).unwrap(), 7);
    assert_eq!(D::real(0.5..=3.5).quantize(1).min().unwrap(), 1.0);
}

#[test]
fn a_mixture_has_mass_at_a_point_and_density_elsewhere() {
    let mixture = D::mixture([(D::fixed(0.5), 1.0), (D::real(0.0..=2.0), 3.0)]);
    assert_eq!((mixture.pdf(0.5).unwrap(), mixture.pdf(1.0).unwrap()), (0.25, 0.375));
    assert_eq!(mixture.inverse_cdf(0.3).unwrap(), 0.5);
}

#[test]
fn text_and_lists_have_a_pdf_but_no_mean() {
    let (text, list) = (D::priority(["a", "b", "c"]), D::int(1..=4).repeat(2));
    assert_eq!((text.pdf("a").unwrap(), text.pdf("z").unwrap()), (0.5, 0.0));
    assert_eq!((list.pdf([1, 4]).unwrap(), list.pdf([1]).unwrap()), (0.0625, 0.0));
    assert_mistake(text.mean(), &["no mean"]);
    assert_mistake(list.cdf(1.0), &["no cdf"]);
}

#[test]
fn bad_parameters_are_named() {
    let (unit, nan, high) = (|| D::real(0.0..=1.0), f64::NAN, 1);
    for (bad, reason) in [
        (D::fixed(f64::INFINITY), "finite"),
        (D::choice([1.0, nan]), "finite"),
        (D::boolean(1.5), "`probability`"),
        (D::boolean(nan), "`probability`"),
        (D::choice([0; 0]), "empty"),
        (D::priority(["a", "a"]), "twice"),
        (D::weighted([(1, -1.0), (2, 3.0)]), "weight"),
        (D::weighted([(1, 0.0)]), "weights"),
        (D::int(5..=high), "`low` (5) is above `high` (1)"),
        (D::int(0..=i64::MAX), "2^52"),
        (D::int(0..=9).step(0.5), "whole"),
        (D::int(0..=9).log(), "log scale"),
        (D::real(nan..=1.0), "`low`"),
        (D::real(f64::MIN..=f64::MAX), "finite"),
        (unit().step(0), "`step`"),
        (unit().step(1e-30), "too small"),
        (unit().clip(0.5..), "`clip`"),
        (unit().repeat(0), "`count`"),
        (unit().repeat(1000).repeat(1000), "`count`"),
        (unit().quantize(-1), "`step`"),
        (unit().quantize(1e-320), "too small"),
        (D::choice(["a"]).quantize(1), "numbers"),
        (D::normal(0.0, 0.0), "`std_dev`"),
        (D::normal(0.0, 1.0).log(), "`log`"),
        (D::normal(0.0, 1.0).step(1), "`quantize`"),
        (D::normal(0.0, 1.0).clip(nan..), "`low`"),
        (D::normal(0.0, 1.0).clip(100.0..), "almost no values"),
        (D::log_normal(0.0, 1.0).clip(-1.0..), "`low`"),
        (D::log_normal(2000.0, 1.0), "too large"),
        (D::mixture([]), "empty"),
        (D::mixture([(D::boolean(2.0), 1.0)]), "`probability`"),
    ] {
        assert_mistake(bad.sample::<Value>(0), &[reason]);
    }
    assert_mistake(unit().inverse_cdf(1.1), &["1.1"]);
}

#[test]
fn a_discrete_distribution_lists_its_values_and_their_probabilities() {
    let overlapping = D::mixture([(D::int(1..=2), 1.0), (D::real(2.0..=3.0).step(1), 1.0)]);
    assert_eq!(overlapping.probabilities::<f64>().unwrap(), [(1.0, 0.25), (2.0, 0.5), (3.0, 0.25)]);
    let weighted = D::weighted([('b', 3.0), ('n', 0.0), ('a', 1.0)]);
    assert_eq!(weighted.probabilities::<char>().unwrap(), [('b', 0.75), ('a', 0.25)]);
    assert_eq!(weighted.clone().repeat(2).probabilities().unwrap()[1], (['b', 'a'], 0.1875));

    let rounded = D::normal(0.0, 1.0).clip(-2.0..=2.0).quantize(0.5);
    for discrete in
        [D::fixed(()), D::boolean(0.3), D::int(1..=99).log(), rounded, weighted.repeat(3)]
    {
        let all = discrete.probabilities::<serde_json::Value>().unwrap();
        assert!((all.iter().map(|(_, p)| p).sum::<f64>() - 1.0).abs() < 1e-12);
        assert!(all.iter().all(|(value, p)| (discrete.pdf(value).unwrap() - p).abs() < 1e-12));
    }
    let unbounded = D::normal(0.0, 1.0).quantize(1);
    for endless in [D::real(0.0..=1.0), unbounded, D::int(0..=1 << 40), D::boolean(0.5).repeat(99)]
    {
        assert_mistake(endless.probabilities::<serde_json::Value>(), &["cannot list"]);
    }
}
