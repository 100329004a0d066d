//! Follows the links of one site over HTTP, prints each page's address, and ends by itself.
//!
//!     cargo run --release --example crawl -- http://127.0.0.1:8000/
//!
//! It makes two requests to a host at once, obeys `Retry-After`, and lists the dead links.

use std::error::Error;
use std::time::{Duration, SystemTime};

use html5gum::{Token, Tokenizer};
use pipeln::{Limit, prelude::*};
use reqwest::header::{CONTENT_TYPE, LOCATION, RETRY_AFTER};
use reqwest::{Client, Response, Url, redirect};

struct Page {
    url: Url,
    html: String,
    moved_to: Option<String>,
}

fn header(reply: &Response, name: reqwest::header::HeaderName) -> Option<&str> {
    reply.headers().get(name)?.to_str().ok()
}

/// It is a number of seconds, or a date.
fn retry_after(reply: &Response) -> Option<Duration> {
    let text = header(reply, RETRY_AFTER)?;
    let until_date =
        || httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok();
    text.parse().ok().map(Duration::from_secs).or_else(until_date)
}

async fn fetch(client: &Client, limit: &Limit, url: Url) -> reqwest::Result<Page> {
    let reply = client.get(url.clone()).send().await?;
    if let Some(pause) = retry_after(&reply) {
        limit.pause_for(pause);
    }
    let reply = reply.error_for_status()?;
    let is_html = header(&reply, CONTENT_TYPE).is_none_or(|kind| kind.contains("html"));
    let moved_to = header(&reply, LOCATION).map(String::from);
    Ok(Page { url, html: if is_html { reply.text().await? } else { String::new() }, moved_to })
}

/// Where a page leads within its own site.
fn links(Page { url, html, moved_to }: Page) -> (Url, Vec<Url>) {
    let targets = Tokenizer::new(&html).flatten().filter_map(|token| match token {
        Token::StartTag(tag) if *tag.name == b"a" => {
            String::from_utf8(tag.attributes.get(&b"href"[..])?.to_vec()).ok()
        }
        _ => None,
    });
    let links =
        targets.chain(moved_to).filter_map(|target| url.join(target.split('#').next()?).ok());
    let links = links.filter(|link| link.origin() == url.origin()).collect();
    (url, links)
}

fn is_worth_retrying(error: &pipeln::Error) -> bool {
    let status = error.downcast_ref().and_then(reqwest::Error::status);
    status.is_none_or(|status| status == 429 || status.is_server_error())
}

fn main() -> Result<(), Box<dyn Error>> {
    let start: Url = std::env::args().nth(1).ok_or("usage: crawl URL")?.parse()?;
    // A redirect is followed as a link is, so it too stays within the site and the limit.
    let client = Client::builder().redirect(redirect::Policy::none()).build()?;
    let per_host = Limit::concurrent(2);

    let limit = per_host.clone();
    let get = task::try_map(async move |url: Url| fetch(&client, &limit, url).await)
        .workers(64)
        .limit_by(&per_host, |url| url.authority().to_owned())
        .timeout(Duration::from_secs(30))
        .retry(3)
        .retry_if(is_worth_retrying)
        .dead_letter(|url, error| eprintln!("dead link {url}: {error}"))
        .name("get");
    for page in [start] | flow::recurse(get | thread::map(links)).unique_by(Url::clone) {
        println!("{}", page?);
    }
    Ok(())
}
