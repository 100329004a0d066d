//! An HTTP server whose handlers share one model, in a process of its own.
//!
//! ```text
//! cargo run --release --example serve -- 127.0.0.1:8080
//! curl -d 'some text' 127.0.0.1:8080/embed
//! curl -d POISON 127.0.0.1:8080/embed
//! ```
//!
//! Requests that come together are one batch. One that crashes the model fails its own batch, and
//! the next gets a new model. Ctrl-C answers the requests that are under way, and ends.

use std::time::Duration;

use axum::http::StatusCode;
use axum::{Router, routing::post};
use pipeln::prelude::*;

/// Stands for a native library that is slow to load, and cannot be trusted with every input.
struct Model {
    letters: Vec<char>,
}

impl Model {
    fn load() -> Self {
        Self { letters: "aeiou".chars().collect() }
    }

    fn embed(&self, text: &str) -> Vec<usize> {
        if text == "POISON" {
            std::process::abort();
        }
        self.letters.iter().map(|&letter| text.matches(letter).count()).collect()
    }
}

#[tokio::main]
async fn main() -> std::io::Result<()> {
    let model = pipeln::batch_service(
        flow::batch(32).max_wait(Duration::from_millis(5)),
        process::on_start(|_| Model::load())
            .map(|model, texts: Vec<String>| texts.iter().map(|text| model.embed(text)).collect())
            .timeout(Duration::from_secs(10))
            .name("model"),
    );
    let embed = async move |text: String| match model.call(text).await {
        Ok(vector) => (StatusCode::OK, format!("{vector:?}\n")),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")),
    };

    let address = std::env::args().nth(1).unwrap_or("127.0.0.1:8080".into());
    let listener = tokio::net::TcpListener::bind(address).await?;
    println!("listening on http://{}", listener.local_addr()?);
    axum::serve(listener, Router::new().route("/embed", post(embed)))
        .with_graceful_shutdown(async { drop(tokio::signal::ctrl_c().await) })
        .await
}
