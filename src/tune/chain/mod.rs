//! Steps that learn from data before they transform it.
//!
//! A [`Chain`] is a list of parts whose types are hidden, so that each can be replaced by name.
//! Fitting a part gives a [`Transform`](transform::Transform), and a [`Fitted`] runs those one after
//! the other on each item, inside one worker step.

mod dataset;
mod definition;
mod file;
mod fit;
mod fitted;
mod part;
mod training;
mod transform;

pub use dataset::Dataset;
pub use definition::Chain;
pub use fit::{Fit, Inverse};
pub use fitted::Fitted;
