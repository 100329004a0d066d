//! What a study has found, as a table, as numbers and as pictures.

mod csv;
mod importance;
mod model;
mod plot;
mod text;
