//! Many HTTP requests, a thousand at a time, in flat memory: `GET URL/0`, `GET URL/1` and so on.
//!
//!     cargo run --release --example fetch -- http://127.0.0.1:8080 1000000
//!
//! Each request in flight is an open socket, so `ulimit -n` must be well above 1,000.

use std::time::{Duration, Instant};

use pipeln::prelude::*;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let [url, count] = &args[..] else { return Err("usage: fetch URL COUNT".into()) };
    let (url, count) = (url.trim_end_matches('/').to_owned(), count.parse::<u64>()?);
    let (client, started) = (reqwest::Client::new(), Instant::now());

    let get = task::try_map(async move |n: u64| {
        let reply = client.get(format!("{url}/{n}")).send().await?.error_for_status()?;
        reply.bytes().await.map(|body| body.len())
    });
    let sizes =
        (0..count) | get.workers(1_000).timeout(Duration::from_secs(30)).retry(2).name("get");
    #[cfg(feature = "progress")]
    let sizes = sizes.progress_bar();

    let bytes = (sizes | flow::fold(0, |total, bytes| total + bytes)).single().await?;
    println!("{count} replies, {bytes} bytes, in {:.1?}", started.elapsed());
    Ok(())
}
