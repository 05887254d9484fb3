//! kreplica beside stock MIT, in one run: `cargo bench [-- [--principals N] [SECTION...]]`.
//!
//! It prints the table of `docs/performance.md`, where the method is described.

#![allow(clippy::unwrap_used)]

mod admin;
mod backup;
mod bulk;
mod cluster;
mod history;
mod logins;
mod measure;
mod migration;
mod mit;
mod rcache;
mod replication;
mod resync;
mod scale;
mod sharing;

use std::path::PathBuf;

use kreplica_testbed::{Host, Lab, fixture, write_synthetic_dump};

use crate::measure::{Cost, cost};

type Section = (&'static str, fn(&Bench));

const SECTIONS: &[Section] = &[
    ("bulk", bulk::run),
    ("migration", migration::run),
    ("admin", admin::run),
    ("replication", replication::run),
    ("resync", resync::run),
    ("cluster", cluster::run),
    ("history", history::run),
    ("backup", backup::run),
    ("logins", logins::run),
    ("sharing", sharing::run),
    ("mit", mit::run),
    ("rcache", rcache::run),
    ("fleet", scale::fleet),
    ("tenfold", scale::tenfold),
];

/// What every section starts from.
struct Bench {
    lab: Lab,
    principals: u32,
    dump: PathBuf,
    /// A stock db2 database that holds the dump.
    stock: Host,
    stock_load: Cost,
    stock_dump: Cost,
}

impl Bench {
    /// A primary that holds the dump, in the given database library.
    fn realm(&self, name: &str, library: &str, realm_settings: &str) -> Host {
        let host = self.lab.host(name);
        host.join(&host, library, realm_settings, "");
        let db2_files = ["principal", "principal.ok", "principal.kadm5", "principal.kadm5.lock"];
        match library {
            "db2" => db2_files.iter().for_each(|file| {
                std::fs::copy(self.stock.path(file), host.path(file)).unwrap();
            }),
            _ => host.load(&self.dump),
        }
        host.stash();
        host
    }
}

fn main() {
    if std::env::args().any(|argument| argument == logins::CLIENT) {
        return logins::client();
    }
    if let Some(mut again) = kreplica_testbed::isolate() {
        again.command.args(std::env::args().skip(1));
        std::process::exit(again.spawn().wait().unwrap().code().unwrap_or(1));
    }
    let mut arguments = std::env::args().skip(1).filter(|argument| argument != "--bench");
    let mut principals = 1_000_000;
    let mut chosen = Vec::new();
    while let Some(argument) = arguments.next() {
        if argument == "--principals" {
            principals = arguments
                .next()
                .and_then(|count| count.parse().ok())
                .expect("--principals takes a number");
        } else {
            let section = SECTIONS.iter().find(|(name, _)| *name == argument);
            chosen.push(*section.unwrap_or_else(|| {
                panic!("the sections are {:?}", SECTIONS.iter().map(|s| s.0).collect::<Vec<_>>())
            }));
        }
    }
    let lab = Lab::new(env!("CARGO_BIN_EXE_kreplica"));
    let dump = lab.path("realm.dump");
    let stock = lab.host("stock");
    write_synthetic_dump(&dump, principals, &fixture("mit-1.20/v7.dump"));
    stock.configure(&stock, "db2", "", "");
    let stock_load = cost(&stock, stock.mit("kdb5_util load").arg(&dump));
    stock.stash();
    let stock_dump = cost(&stock, stock.mit("kdb5_util dump out"));
    std::fs::remove_file(stock.path("out")).unwrap();

    let cores = std::thread::available_parallelism().unwrap();
    println!(
        "{principals} principals, {} MB, {cores} cores\n",
        dump.metadata().unwrap().len() / 1_000_000
    );
    println!("| Job | Stock MIT (db2) | kreplica | Ratio |\n|---|---|---|---|");
    let bench = Bench { lab, principals, dump, stock, stock_load, stock_dump };
    for (_, run) in if chosen.is_empty() { SECTIONS } else { &chosen } {
        run(&bench);
    }
}
