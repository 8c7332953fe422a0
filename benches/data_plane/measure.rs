//! Puts load on set-ups, and compares what they use.

use bowline_test_support::space::Space;
use bowline_test_support::until;
use bowline_test_support::usage::percentile;

const ROUNDS: usize = 9;
/// The load lasts this long in each round.
const SECONDS: usize = 3;
const CONNECTIONS: usize = 10;
/// Requests a second on each connection.
const PER_SECOND: usize = 100;

pub struct Setup {
    pub name: &'static str,
    /// The pod that runs the load generator.
    pub caller: &'static str,
    /// The host and the port to call.
    pub host: String,
    /// The IDs, on the node, of the processes whose CPU time counts.
    pub processes: Vec<String>,
}

#[derive(Clone, Copy)]
pub enum Load<'a> {
    /// A fixed rate, with this header.
    Fixed(&'a str),
    /// About the same rate, with the next of the caller's tokens in each request.
    ManyTokens,
    /// As many requests as the machine can take.
    Saturating,
}

struct Round {
    requests: f64,
    /// The CPU time for one request. All times are in microseconds.
    cpu: f64,
    p50: f64,
    p99: f64,
}

/// In microseconds. The scheduler's count is exact, where `stat` has ticks of 10 ms.
pub async fn cpu_time(space: &Space, setup: &Setup) -> f64 {
    let mut script = "cat /dev/null".to_owned();
    for id in &setup.processes {
        script += &format!(" /proc/{id}/task/*/schedstat");
    }

    let mut nanoseconds = 0.0;
    for line in space.exec("node", &script).await.lines() {
        nanoseconds += line.split(' ').next().unwrap().parse::<f64>().unwrap();
    }
    nanoseconds / 1000.0
}

/// Returns the number of requests, and the median and 99th percentile of their times.
async fn send(space: &Space, setup: &Setup, load: Load<'_>) -> [f64; 3] {
    let url = format!("http://{}/v2/orders", setup.host);
    let wrk_flags = match load {
        Load::Fixed(header) => return send_at_fixed_rate(space, setup, &url, header).await,
        Load::ManyTokens => format!("-c {CONNECTIONS} -s /tmp/tokens.lua"),
        Load::Saturating => "-c 64 -s /tmp/report.lua".into(),
    };

    let command = format!("wrk -t 1 -d {SECONDS} {wrk_flags} {url} | tail -n 1");
    let report = space.exec(setup.caller, &command).await;
    let [failures, requests, p50, p99]: [f64; 4] = serde_json::from_str(&report).unwrap();
    assert_eq!(failures, 0.0, "{}: not all requests succeeded", setup.name);
    [requests, p50, p99]
}

async fn send_at_fixed_rate(space: &Space, setup: &Setup, url: &str, header: &str) -> [f64; 3] {
    let requests = SECONDS * CONNECTIONS * PER_SECOND;
    // The columns 1 and 7 of the output are the response time in seconds and the status.
    let command = format!(
        "hey -n {requests} -c {CONNECTIONS} -q {PER_SECOND} -H '{header}' -o csv {url} \
         | cut -d , -f 1,7"
    );
    let table = space.exec(setup.caller, &command).await;

    let times: Vec<f64> = table
        .lines()
        .filter_map(|line| line.strip_suffix(",200")?.parse().ok())
        .collect();
    assert_eq!(
        times.len(),
        requests,
        "{}: not all requests succeeded",
        setup.name
    );
    [
        requests as f64,
        percentile(&times, 50) * 1e6,
        percentile(&times, 99) * 1e6,
    ]
}

async fn run_round(space: &Space, setup: &Setup, load: Load<'_>) -> Round {
    let cpu_before = cpu_time(space, setup).await;
    let [requests, p50, p99] = send(space, setup, load).await;
    let cpu = (cpu_time(space, setup).await - cpu_before) / requests;
    Round {
        requests,
        cpu,
        p50,
        p99,
    }
}

fn median(rounds: &[Round], figure: fn(&Round) -> f64) -> f64 {
    let samples: Vec<_> = rounds.iter().map(figure).collect();
    percentile(&samples, 50)
}

async fn wait_until_reachable(space: &Space, setup: &Setup) {
    let command = format!("hey -n 1 -c 1 -o csv http://{}/v2/orders", setup.host);
    let call = async || space.exec(setup.caller, &command).await;
    let is_answered = |table: &String| table.contains(",200,") || table.contains(",401,");
    until(setup.name, call, is_answered).await;
}

/// Loads both set-ups at once, so that the machine's noise hits both alike.
pub async fn side_by_side(space: &Space, load: Load<'_>, own: &Setup, baseline: &Setup) {
    wait_until_reachable(space, own).await;
    wait_until_reachable(space, baseline).await;

    // Many tokens take a few rounds to be seen once each.
    let warm_up = if matches!(load, Load::ManyTokens) {
        10
    } else {
        1
    };
    let mut own_rounds = Vec::new();
    let mut baseline_rounds = Vec::new();
    let mut ratios = Vec::new();
    for number in 0..warm_up + ROUNDS {
        let (own, baseline) = tokio::join!(
            run_round(space, own, load),
            run_round(space, baseline, load)
        );
        if number >= warm_up {
            ratios.push(own.cpu / baseline.cpu);
            own_rounds.push(own);
            baseline_rounds.push(baseline);
        }
    }

    println!(
        "{}: {:.2} times the CPU time of {} ({:.2} to {:.2}), {:.0} µs and {:.0} µs",
        own.name,
        percentile(&ratios, 50),
        baseline.name,
        percentile(&ratios, 0),
        percentile(&ratios, 100),
        median(&own_rounds, |round| round.cpu),
        median(&baseline_rounds, |round| round.cpu),
    );
}

/// Loads the set-ups in turn. Latencies and rates would otherwise depend on each other.
pub async fn in_turn(space: &Space, load: Load<'_>, setups: &[&Setup]) {
    let mut results = Vec::new();
    for setup in setups {
        wait_until_reachable(space, setup).await;
        run_round(space, setup, load).await;
        results.push(Vec::new());
    }
    for _ in 0..ROUNDS / 2 + 1 {
        for (setup, rounds) in setups.iter().zip(&mut results) {
            rounds.push(run_round(space, setup, load).await);
        }
    }

    for (setup, rounds) in setups.iter().zip(&results) {
        let cpu = median(rounds, |round| round.cpu);
        let figures = match load {
            Load::Saturating => format!(
                "{:.0} requests a second, and {:.0} for each second of its own CPU time",
                median(rounds, |round| round.requests) / SECONDS as f64,
                1e6 / cpu
            ),
            _ => format!(
                "{cpu:.0} µs of CPU, p50 {:.1} ms, p99 {:.1} ms",
                median(rounds, |round| round.p50) / 1000.0,
                median(rounds, |round| round.p99) / 1000.0
            ),
        };
        println!("  {}: {figures}", setup.name);
    }
}
