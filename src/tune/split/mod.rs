//! Divides data into a part to train on and a part to test on.

mod folds;
mod rows;
mod scores;
mod splitter;
mod walk;

pub use rows::Split;
pub use scores::Scores;
pub use splitter::{SplitRows, Splitter};
