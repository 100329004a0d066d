//! pipeln beside its peers, in one table. `docs/performance.md` has the method.
//!
//!     cargo bench --bench peers                    # all of it
//!     cargo bench --bench peers -- task chain      # the rows whose names have one of the words
//!     cargo bench --bench peers -- --chart FILE    # also draws the ratios as SVG

mod bounds;
mod chains;
mod chart;
mod cheap;
mod checksum;
mod growth;
mod http;
mod jobs;
mod jsonl;
mod kinds;
mod latency;
mod memory;
mod numbers;
mod shapes;
mod table;
mod waiting;
mod work;

use table::Table;

fn main() {
    procspawn::init();
    let mut words: Vec<String> = std::env::args().skip(1).filter(|arg| arg != "--bench").collect();
    match words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["--child", "server"] => return http::serve(),
        ["--child", "client", who, url, count] => return http::client(who, url, count),
        ["--child", "mixed", count] => return memory::mixed(count),
        ["--child", "bounds", name] => return bounds::job(name),
        ["--child", "growth", name, count] => return growth::job(name, count),
        ["--child", "echo"] => return kinds::echo_server(),
        _ => {}
    }
    let chart = words.iter().position(|word| word == "--chart").map(|at| {
        words.remove(at);
        assert!(at < words.len(), "--chart needs a file name");
        words.remove(at)
    });

    let mut table = Table::new(words);
    let pool = rayon::ThreadPoolBuilder::new().num_threads(work::WORKERS);
    pool.build_global().expect("rayon has no pool yet");
    jsonl::run(&mut table);
    waiting::run(&mut table);
    cheap::run(&mut table);
    kinds::run(&mut table);
    numbers::run(&mut table);
    shapes::run(&mut table);
    chains::run(&mut table);
    jobs::run(&mut table);
    growth::run(&mut table);
    latency::run(&mut table);
    checksum::run(&mut table);
    http::run(&mut table);
    memory::run(&mut table);
    bounds::run(&mut table);
    table.conclude();
    if let Some(path) = chart {
        chart::draw(table.rows(), path.as_ref()).expect("the chart can be written");
    }
}
