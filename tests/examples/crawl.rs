//! The `crawl` example, on a site with cycles, dead links and a busy page.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::http::{StatusCode, Uri};
use axum::response::{Html, IntoResponse, Redirect, Response};

use crate::common::*;
use crate::run;

const PAGES: usize = 60;

#[derive(Default)]
struct Site {
    requests: Vec<(String, Instant)>,
    at_once: usize,
    most_at_once: usize,
    refused_at: Option<Instant>,
}

async fn answer(site: Arc<Mutex<Site>>, uri: Uri) -> Response {
    {
        let site = &mut *site.lock().unwrap();
        site.requests.push((uri.to_string(), Instant::now()));
        site.at_once += 1;
        site.most_at_once = site.most_at_once.max(site.at_once);
    }
    tokio::time::sleep(ms(10)).await;
    let site = &mut *site.lock().unwrap();
    site.at_once -= 1;
    match (uri.path(), uri.path().strip_prefix("/page/").and_then(|n| n.parse::<usize>().ok())) {
        ("/", _) => Redirect::to("/page/0").into_response(),
        ("/busy", _) if site.refused_at.is_none() => {
            site.refused_at = Some(Instant::now());
            (StatusCode::TOO_MANY_REQUESTS, [("retry-after", "1")]).into_response()
        }
        ("/busy", _) => "<a href=/not-html>".into_response(),
        (_, Some(n)) => Html(format!(
            "<A HREF='{}#top'>on</A> <a href=\"../page/{}\">far</a> <a href=/>home</a>
             <a href='/busy?a=1&amp;b=2'>busy</a> <a href=/gone>gone</a> <!-- <a href=/hidden> -->
             <a href='mailto:someone'>mail</a>",
            (n + 1) % PAGES,
            n * 7 % PAGES,
        ))
        .into_response(),
        _ => StatusCode::NOT_FOUND.into_response(),
    }
}

watched! {
    fn it_gets_each_page_once_politely_and_ends_by_itself() {
        let (runtime, site) = (tokio::runtime::Runtime::new().unwrap(), Arc::<Mutex<Site>>::default());
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let (root, theirs) = (format!("http://{}", listener.local_addr().unwrap()), site.clone());
        let router = axum::Router::new().fallback(move |uri| answer(theirs, uri));
        runtime.spawn(axum::serve(listener, router).into_future());

        let got = run("crawl").arg(&root).env("NO_PROXY", "127.0.0.1").output().unwrap();
        let [out, err] = [got.stdout, got.stderr].map(|text| String::from_utf8(text).unwrap().replace(&root, ""));
        assert!(got.status.success(), "{err}");
        let pages = (0..PAGES).map(|n| format!("/page/{n}")).chain(["/", "/busy?a=1&b=2"].map(String::from));
        assert_eq!(sorted(out.lines().collect()), sorted(pages.collect()));
        assert!(err.lines().count() == 1 && err.starts_with("dead link /gone") && err.contains("404"), "{err}");

        let site = site.lock().unwrap();
        assert_eq!((site.requests.len(), site.most_at_once), (PAGES + 4, 2));
        // While the refusal is on its way, the other connection may go on.
        let retried = site.requests.iter().rfind(|(uri, _)| uri.starts_with("/busy")).unwrap().1;
        assert!(retried - site.refused_at.unwrap() >= Duration::from_secs(1));
        let gaps = site.requests.windows(2).map(|pair| pair[1].1 - pair[0].1);
        assert!(gaps.max().unwrap() >= ms(500), "the other requests did not pause");
    }
}
