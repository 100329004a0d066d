//! Tunes, fits and saves a scaler and a nearest-neighbours classifier if FILE is missing, and loads
//! them if it is there. Then prints their accuracy on flowers that they have never seen.
//!
//!     cargo run --release --features tune --example fit_classifier -- FILE
//!
//! The Iris data, which `smartcore` ships, was measured by Edgar Anderson and published by Ronald
//! Fisher in 1936. It comes from the UCI Machine Learning Repository.

use std::path::Path;
use std::process::ExitCode;

use pipeln::prelude::*;
use pipeln::tune::{
    Chain, Dataset, Distribution, Fit, Fitted, Sample, Space, Splitter, Study, Trial,
};
use smartcore::linalg::basic::matrix::DenseMatrix;
use smartcore::metrics::distance::euclidian::Euclidian;
use smartcore::neighbors::knn_classifier::{KNNClassifier, KNNClassifierParameters};

type Error = Box<dyn std::error::Error + Send + Sync>;

#[derive(Clone)]
struct Flower {
    sizes: [f64; 4],
    species: u32,
}

struct Guess {
    species: u32,
    truth: u32,
}

/// Centres each size and divides it by its spread. It streams its data, twice.
struct Scaler;

#[derive(serde::Deserialize)]
#[serde(rename_all = "lowercase")]
enum Spread {
    /// The root of the mean of this power of the distances from the mean.
    Moment {
        power: f64,
    },
    Largest,
}

impl Fit for Scaler {
    type In = Flower;
    type Out = Flower;
    /// The mean and the spread of each size.
    type Model = [(f64, f64); 4];
    const FORMAT: &str = "scaler 1";

    fn space(&self) -> Space {
        let moment = Space::new().add("power", Distribution::real(0.5..=4.0));
        Space::new().branch("spread", [("moment", moment), ("largest", Space::new())])
    }

    fn fit(&self, settings: &Sample, flowers: &Dataset<Flower>) -> Result<Self::Model, Error> {
        let (mut sums, mut count) = ([0.0; 4], 0.0);
        for flower in flowers.read() {
            sums.iter_mut().zip(flower?.sizes).for_each(|(sum, size)| *sum += size);
            count += 1.0;
        }
        let (spread, mut model) = (settings.get("spread")?, sums.map(|sum| (sum / count, 0.0)));
        for flower in flowers.read() {
            for ((mean, total), size) in model.iter_mut().zip(flower?.sizes) {
                *total = match spread {
                    Spread::Moment { power } => *total + (size - *mean).abs().powf(power) / count,
                    Spread::Largest => f64::max(*total, (size - *mean).abs()),
                };
            }
        }
        Ok(match spread {
            Spread::Moment { power } => model.map(|(mean, total)| (mean, total.powf(1.0 / power))),
            Spread::Largest => model,
        })
    }

    fn transform(model: &Self::Model, flower: Flower) -> Result<Flower, Error> {
        let sizes = std::array::from_fn(|i| (flower.sizes[i] - model[i].0) / model[i].1);
        Ok(Flower { sizes, ..flower })
    }
}

struct Neighbours;

impl Fit for Neighbours {
    type In = Flower;
    type Out = Guess;
    type Model = KNNClassifier<f64, u32, DenseMatrix<f64>, Vec<u32>, Euclidian<f64>>;
    const FORMAT: &str = "neighbours 1";

    fn space(&self) -> Space {
        Space::new()
            .add("count", Distribution::int(2..=40).log())
            .add("vote", Distribution::choice(["Uniform", "Distance"]))
    }

    fn fit(&self, settings: &Sample, flowers: &Dataset<Flower>) -> Result<Self::Model, Error> {
        let flowers = flowers.read().wait()?.into_iter();
        let (sizes, species): (Vec<_>, _) = flowers.map(|f| (f.sizes.to_vec(), f.species)).unzip();
        let parameters = KNNClassifierParameters::default()
            .with_k(settings.get("count")?)
            .with_weight(settings.get("vote")?);
        Ok(KNNClassifier::fit(&DenseMatrix::from_2d_vec(&sizes)?, &species, parameters)?)
    }

    fn transform(model: &Self::Model, flower: Flower) -> Result<Guess, Error> {
        let guesses = model.predict(&DenseMatrix::from_2d_array(&[&flower.sizes])?)?;
        Ok(Guess { species: guesses[0], truth: flower.species })
    }
}

fn chain() -> Chain<Flower, Guess> {
    Chain::new("iris").then("scale", Scaler).then("classify", Neighbours)
}

fn accuracy(guesses: Stage<Guess>) -> Result<f64, Error> {
    let guesses = guesses.wait()?;
    let right = guesses.iter().filter(|guess| guess.species == guess.truth).count();
    Ok(right as f64 / guesses.len() as f64)
}

fn tune_and_fit(flowers: &Dataset<Flower>) -> Result<Fitted<Flower, Guess>, Error> {
    let species = (flowers.read() | sync::map(|flower: Flower| flower.species)).wait()?;
    let (data, folds) = (flowers.clone(), Splitter::k_fold(5).stratify(species).shuffle(0));
    let objective = thread::try_map(move |trial: Trial| {
        let scores = chain().configure(trial.sample()).cross_validate(&data, &folds, accuracy);
        scores.map(|scores| scores.mean())
    });

    // More `workers` would be faster. With one, every run gives the same trials.
    let study = Study::maximize(chain().space()).trials(30).in_memory()?;
    study.run(objective).wait()?;
    let best = study.best()?.ok_or("every trial failed")?;
    eprintln!("best: {best:.3}");
    Ok(chain().configure(best.trial().sample()).fit(flowers)?)
}

fn run(file: &Path) -> Result<(), Error> {
    let iris = smartcore::dataset::iris::load_dataset();
    let rows = iris.data.as_chunks().0.iter().zip(&iris.target);
    let flowers = rows.map(|(sizes, &species)| Flower { sizes: sizes.map(f64::from), species });
    let flowers = Dataset::from(flowers.collect::<Vec<_>>());
    let splits =
        Splitter::hold_out(0.3).stratify(&iris.target).shuffle(0).split(flowers.count()?)?;

    let fitted = if file.try_exists()? {
        chain().load(file)?
    } else {
        let fitted = tune_and_fit(&flowers.select(splits[0].train()))?;
        fitted.save(file)?;
        fitted
    };
    let held_out = flowers.select(splits[0].test());
    println!("accuracy {:.4}", accuracy(held_out.read() | fitted.thread_step().workers(2))?);
    Ok(())
}

fn main() -> ExitCode {
    let outcome = match &std::env::args_os().skip(1).collect::<Vec<_>>()[..] {
        [file] => run(file.as_ref()),
        _ => Err("usage: fit_classifier FILE".into()),
    };
    outcome.inspect_err(|why| eprintln!("{why}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
