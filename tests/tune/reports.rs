use pipeln::ErrorKind;
use pipeln::tune::{Distribution as D, Pruner, Sampler, Space, Study, Trial};

use crate::support::{assert_mistake, everything, line, optimizers, run, x};

fn csv(study: &Study) -> String {
    let mut bytes = Vec::new();
    study.write_csv(&mut bytes).unwrap();
    String::from_utf8(bytes).unwrap()
}

fn finished(space: Space, total: u64, objective: impl FnMut(&Trial) -> f64) -> Study {
    let study = Study::minimize(space).trials(total).in_memory().unwrap();
    run(&study, objective);
    study
}

fn plots(study: &Study) -> Vec<String> {
    let all = [Study::plot_history, Study::plot_settings, Study::plot_importance];
    let all =
        all.into_iter().chain([Study::plot_progress, Study::plot_parallel, Study::plot_scores]);
    let contour = study.plot_contour("x", "rate").ok();
    all.map(|plot: fn(&Study) -> _| plot(study).unwrap()).chain(contour).collect()
}

/// The texts of an SVG document.
fn texts(svg: &str) -> Vec<&str> {
    svg.split("<text").skip(1).map(|text| text.split(['>', '<']).nth(1).unwrap().trim()).collect()
}

/// Trial 0 completes, 1 is pruned, 2 fails and 3 is the best.
fn mixed_outcomes() -> Study {
    let study = Study::minimize(optimizers()).pruner(Pruner::halving()).in_memory().unwrap();
    study.enqueue(serde_json::json!({"x": 0.5, "opt.adam.beta": 0.9})).unwrap();
    study.enqueue(serde_json::json!({"x": 1, "opt": "none"})).unwrap();
    for scores in [[3.0, 2.0], [4.0, 0.0], [1.0, f64::NAN], [2.0, 0.125]] {
        let trial = study.ask().unwrap().unwrap();
        study.report(&trial, scores[0]).and_then(|_| study.tell(&trial, scores[1])).unwrap();
    }
    study
}

#[test]
fn csv_marks_a_pruned_trial_and_leaves_the_settings_of_other_cases_empty() {
    let csv = csv(&mixed_outcomes());
    let rows: Vec<Vec<_>> = csv.lines().map(|row| row.split(',').collect()).collect();
    assert_eq!(rows[0][4..7], ["opt", "opt.adam.beta", "opt.sgd.momentum"]);
    assert_eq!(rows[1][3..], ["", "adam", "0.9", "", "", "", "0.5"]);
    assert_eq!((rows[2][1], &rows[2][3..6]), ("", &["pruned after 1 score", "none", ""][..]));
}

#[test]
fn csv_has_a_row_for_each_trial_in_order() {
    let space = Space::new().add("score", D::fixed(-2)).add("a.b", D::fixed([1, 2]));
    let study = Study::minimize(space).in_memory().unwrap();
    let [a, b, c] = [(); 3].map(|()| study.ask().unwrap().unwrap());
    let records = [study.fail(&c, "=oops"), study.tell(&b, -f64::INFINITY), study.tell(&a, -0.25)];
    let [c, b, a] = records.map(|record| record.unwrap().duration().as_secs_f64());
    let expected = format!(
        "trial,score,seconds,error,a.b,.score\n\
         0,-0.25,{a:.6},,\"[1,2]\",-2\n\
         1,'-inf,{b:.6},,\"[1,2]\",-2\n\
         2,,{c:.6},'=oops,\"[1,2]\",-2\n"
    );
    assert_eq!(csv(&study), expected);
}

#[test]
fn text_stays_text_in_a_spreadsheet() {
    let cell = |text: &str| {
        let csv = csv(&finished(Space::new().add("t", D::fixed(text)), 1, |_| 0.0));
        csv.split_once(",,").unwrap().1.strip_suffix('\n').unwrap().to_owned()
    };
    for risky in ["=1+1", "+1", "-a", "@SUM(A1)", " =1", "007", "1e5", "1-2", "TRUE", "SEPT2", "'a"]
    {
        assert_eq!(cell(risky), format!("'{risky}"));
    }
    for safe in ["adam", "l2", "größe", "may", "margin2", ""] {
        assert_eq!(cell(safe), safe);
    }
    assert_eq!(cell("a;=1"), "\"a;=1\"");
    assert_eq!(cell("\t\"a\",\nb"), "\"'\t\"\"a\"\",\nb\"");
    assert!(csv(&finished(Space::new().add("=x", D::fixed(1)), 0, x)).ends_with(",'=x\n"));
}

#[test]
fn a_writer_that_fails_is_an_error() {
    let error = finished(line(), 1, x).write_csv(&mut [0; 4][..]).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Failed);
    assert!(error.downcast_ref::<std::io::Error>().is_some());
}

/// The shares of `x`, which matters most, `kind`, which matters a little, and `idle`.
fn shares(sampler: Sampler, seed: u64) -> [f64; 3] {
    let space = line().add("idle", D::real(0.0..=1.0)).add("kind", D::choice(["a", "b", "c"]));
    let study = Study::minimize(space).sampler(sampler).seed(seed).trials(80).in_memory().unwrap();
    run(&study, |trial| {
        let diverged = if trial.number() == 50 { 1e30 } else { 0.0 };
        let wrong_kind = trial.get::<String>("kind").unwrap() != "b";
        8.0 * (x(trial) - 0.4).abs() + f64::from(wrong_kind) + diverged
    });
    let shares = study.importance().unwrap();
    assert!(shares.is_sorted_by(|a, b| a.1 >= b.1));
    ["x", "kind", "idle"].map(|name| shares.iter().find(|share| share.0 == name).unwrap().1)
}

#[test]
fn importance_ranks_settings_by_their_effect() {
    for sampler in [Sampler::random(), Sampler::tpe()] {
        let studies = [0, 1, 2, 3, 4].map(|seed| shares(sampler.clone(), seed));
        let [x, kind, idle] = [0, 1, 2].map(|i| studies.iter().map(|s| s[i] / 5.0).sum::<f64>());
        assert!(x > kind && kind > idle && idle < 0.1, "{studies:?}");
        assert!((0.5..=1.0).contains(&(x + kind + idle)), "{studies:?}");
    }
    assert_eq!(finished(line(), 20, |_| 1.0).importance().unwrap(), [("x".into(), 0.0)]);
}

/// For each of 9 seeds, the shares of three settings from 0 to 1, in the order of their names.
fn shares_of(sampler: &Sampler, score: fn([f64; 3], f64) -> f64) -> Vec<[f64; 3]> {
    let names = ["a", "b", "c"];
    let space = names.iter().fold(Space::new(), |space, &name| space.add(name, D::real(0.0..=1.0)));
    let studies = (0..9).map(|seed| {
        let study = Study::minimize(space.clone()).sampler(sampler.clone()).seed(seed).trials(80);
        let study = study.in_memory().unwrap();
        run(&study, |trial| {
            let noise = D::real(0.0..=1.0).sample(1000 * (seed + 1) + trial.number()).unwrap();
            score(names.map(|name| trial.get(name).unwrap()), noise)
        });
        let shares = study.importance().unwrap();
        names.map(|name| shares.iter().find(|share| share.0 == name).unwrap().1)
    });
    studies.collect()
}

fn medians(shares: &[[f64; 3]]) -> [f64; 3] {
    [0, 1, 2].map(|setting| {
        let mut all: Vec<_> = shares.iter().map(|shares| shares[setting]).collect();
        all.sort_by(f64::total_cmp);
        all[all.len() / 2]
    })
}

#[test]
fn importance_claims_nothing_of_noise() {
    for sampler in [Sampler::random(), Sampler::tpe()] {
        let pure = shares_of(&sampler, |_, noise| noise);
        assert!(pure.iter().all(|shares| shares.iter().sum::<f64>() < 0.2), "{pure:?}");
        let [a, b, c] = medians(&shares_of(&sampler, |[a, ..], noise| a + noise));
        assert!((0.15..0.55).contains(&a) && b + c < 0.05, "{a} {b} {c}");
    }
}

#[test]
fn importance_gives_the_true_shares_also_after_tpe() {
    for sampler in [Sampler::random(), Sampler::tpe()] {
        // The variances are 0.625² / 4 and 1 / 12.
        let found = medians(&shares_of(&sampler, |[a, b, _], _| 0.625 * f64::from(a > 0.5) + b));
        let mut errors = found.iter().zip([0.54, 0.46, 0.0]).map(|(found, truth)| found - truth);
        assert!(errors.all(|error| error.abs() < 0.08), "{found:?}");
    }
}

#[test]
fn importance_credits_the_setting_of_a_case() {
    let study = Study::minimize(optimizers()).sampler(Sampler::random()).trials(120);
    let study = study.in_memory().unwrap();
    run(&study, |trial| trial.get("opt.sgd.momentum").unwrap_or(0.5));
    let shares = study.importance().unwrap();
    assert_eq!([&*shares[0].0, &*shares[1].0], ["opt.sgd.momentum", "opt"]);
    assert!(shares[0].1 + shares[1].1 > 0.9, "{shares:?}");
}

#[test]
fn plots_show_every_scored_trial_and_every_setting() {
    let study = finished(everything(), 20, |t| if t.number() == 3 { f64::NAN } else { x(t) });
    let [history, settings, importance, _, parallel, ..] = &plots(&study)[..] else { panic!() };
    // One more is in the legend.
    assert_eq!(history.matches(r#"r="3""#).count(), 19 + 1);
    for svg in [settings, parallel] {
        assert!(svg.contains("model.layers[1]") && svg.contains("forest"));
    }
    assert!(everything().iter().all(|(name, _)| importance.contains(name)));
}

#[test]
fn a_legend_counts_the_outcomes_and_gives_the_best_score() {
    let study = mixed_outcomes();
    let contour = study.plot_contour("x", "opt");
    for svg in [
        study.plot_history(),
        study.plot_settings(),
        study.plot_progress(),
        study.plot_parallel(),
        contour,
    ] {
        let svg = svg.unwrap();
        assert_eq!(
            texts(&svg)[1..5],
            ["2 completed", "1 pruned", "1 failed", "best: 0.1250 (trial 3)"]
        );
        // In the legend, and in the chart.
        assert!(["#8C8C8C", "#C2183C"].iter().all(|colour| svg.matches(colour).count() >= 2));
    }
    assert_eq!(
        texts(&study.plot_scores().unwrap())[1..3],
        ["2 of 4 trials", "best: 0.1250 (trial 3)"]
    );
    assert_mistake(study.plot_contour("x", "opt.adam.bta"), &["did you mean `opt.adam.beta`?"]);
    assert_mistake(study.plot_contour("x", "x"), &["two settings"]);
}

#[test]
fn every_value_of_a_choice_is_labelled() {
    for count in [15, 120] {
        let names: Vec<_> =
            (0..count).map(|n| format!("a_model_with_a_rather_long_name_{n}")).collect();
        let study = finished(line().add("model", D::choice(&names)), 5, x);
        let contours = [("x", "model"), ("model", "x")].map(|(x, y)| study.plot_contour(x, y));
        for svg in [study.plot_settings(), study.plot_parallel()].into_iter().chain(contours) {
            let svg = svg.unwrap();
            assert!(
                (0..count).all(|n| texts(&svg).iter().any(|t| t.ends_with(&format!("name_{n}"))))
            );
        }
    }
}

#[test]
fn plots_cope_with_any_scores() {
    let odd: [&[f64]; 8] = [
        &[],
        &[0.0],
        &[f64::NAN, f64::INFINITY],
        &[3.0, 3.0],
        &[1.0, 1.0 + f64::EPSILON],
        &[f64::MIN, 0.0, f64::MAX],
        &[5e-324, f64::MAX],
        &[f64::MAX],
    ];
    for scores in odd {
        let study = finished(everything(), scores.len() as u64, |t| scores[t.number() as usize]);
        for svg in plots(&study) {
            assert!(svg.trim_end().ends_with("</svg>") && !svg.contains("NaN"), "{scores:?}");
        }
    }
    plots(&finished(optimizers(), 1, x));
    plots(&finished(Space::new().add("only", D::fixed(1)), 3, |_| 1.0));
}

#[test]
fn names_cannot_break_a_plot() {
    let space = Space::new().add("<b>&", D::choice(["</svg>", "\u{1}"]));
    for svg in plots(&finished(space, 4, |_| 1.0)) {
        assert!(
            svg.matches("</svg>").count() == 1 && !svg.contains("<b>") && !svg.contains('\u{1}')
        );
    }
}
