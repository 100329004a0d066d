//! Pictures of a study, as SVG.

mod canvas;
mod column;
mod contour;
mod scale;
mod scores;
mod settings;
mod trials;
