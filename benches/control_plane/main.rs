//! Measures the release build of the operator on a real API server, with simulated proxies.
//! `docs/performance.md` describes the method.
#![allow(clippy::unwrap_used, clippy::panic)]

mod churn;
mod cluster;
mod crowded;
mod edits;
mod growth;
mod large;
mod mesh;
mod operator;
mod proxy;
mod rig;
mod usual;

#[tokio::main]
async fn main() {
    bowline::util::process::raise_file_limit();

    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let words: Vec<&str> = arguments
        .iter()
        .map(String::as_str)
        .filter(|word| *word != "--bench")
        .collect();

    match words.as_slice() {
        [] | ["usual"] => usual::run().await,
        ["crowded"] => crowded::run().await,
        ["large"] => large::run().await,
        ["growth"] => growth::compare(1000),
        ["fleet", pod_index, operator] => {
            large::run_fleet(pod_index.parse().unwrap(), operator).await;
        }
        _ => panic!("the mesh must be usual, crowded, large or growth"),
    }
}
