//! The manual's reference pages list what the code has, and nothing else.

use std::collections::BTreeSet;
use std::path::Path;

use kreplica_kpropd::cluster_status::Obstacle;
use kreplica_testbed::*;
use serde_json::Value;

use crate::advised_commands::product_files;
use crate::operation::get;
use crate::*;

const TROUBLESHOOTING: &str = include_str!("../../docs/troubleshooting.md");
const SETTINGS: &str = include_str!("../../docs/settings.md");
const JSON: &str = include_str!("../../docs/json.md");
const METRICS: &str = include_str!("../../docs/metrics.md");

type Names = BTreeSet<String>;

fn text(path: impl AsRef<Path>) -> String {
    String::from_utf8(read(Path::new(env!("CARGO_MANIFEST_DIR")).join(path))).unwrap()
}

/// What is between `start` and the next `end`, or the end of the text.
#[track_caller]
fn between<'a>(text: &'a str, start: &str, end: &str) -> &'a str {
    let (_, rest) = text.split_once(start).unwrap_or_else(|| panic!("there is no {start:?}"));
    rest.split(end).next().unwrap()
}

/// The text under a heading, up to the next heading.
#[track_caller]
fn section<'a>(page: &'a str, heading: &str) -> &'a str {
    between(page, &format!("# {heading}\n"), "\n#")
}

/// The cells of each table row that starts with a name in backquotes.
fn rows(text: &str) -> impl Iterator<Item = Vec<&str>> {
    let rows = text.lines().map(str::trim).filter(|line| line.starts_with("| `"));
    rows.map(|row| row.split('|').skip(1).map(str::trim).collect())
}

fn quoted(text: &str) -> impl Iterator<Item = &str> {
    text.split('`').skip(1).step_by(2)
}

/// The names in the first column of the tables.
fn listed(text: &str) -> Names {
    rows(text).flat_map(|cells| quoted(cells[0])).map(String::from).collect()
}

#[track_caller]
fn assert_same(what: &str, in_code: &Names, in_manual: &Names) {
    assert!(!in_code.is_empty(), "no {what} were found");
    let undocumented: Vec<_> = in_code.difference(in_manual).collect();
    let absent: Vec<_> = in_manual.difference(in_code).collect();
    assert!(
        undocumented.is_empty() && absent.is_empty(),
        "{what}: the manual lacks {undocumented:?}, and the code lacks {absent:?}"
    );
}

#[test]
fn every_problem_and_warning_has_its_entry() {
    let source = text("kpropd/src/health/finding.rs");
    let variant = |arm: &str| arm.chars().take_while(|c| c.is_alphanumeric()).collect::<String>();
    let warnings = between(&source, "fn severity(", "Severity::Warning");
    let warnings: Names = warnings.split("Self::").skip(1).map(variant).collect();
    let arms = between(&source, "fn code(", "\n    }\n").split("Self::").skip(1);
    let (warnings, problems): (Vec<_>, _) = arms.partition(|arm| warnings.contains(&variant(arm)));
    for (heading, arms) in [("Problems", problems), ("Warnings", warnings)] {
        let codes = arms.iter().map(|arm| between(arm, "\"", "\"").into()).collect();
        let entries = between(TROUBLESHOOTING, &format!("\n## {heading}\n"), "\n## ");
        let entries = entries.split("\n### `").skip(1).filter_map(|rest| rest.split('`').next());
        assert_same(heading, &codes, &entries.map(String::from).collect());
    }
}

#[test]
fn every_reason_for_a_full_resync_is_listed() {
    let source = text("kpropd/src/ledger/resync.rs");
    let codes = between(&source, "fn code(", "\n    }\n").split('"').skip(1).step_by(2);
    let documented = listed(section(&text("docs/replication.md"), "Full resyncs"));
    assert_same("reasons", &codes.map(String::from).collect(), &documented);
}

#[test]
fn every_message_that_troubleshooting_quotes_is_in_the_code() {
    const FROM_THE_SYSTEM: [&str; 3] =
        ["No space left on device", "Connection refused", "Read-only file system"];
    let sources = product_files().into_iter().filter(|file| file.extension().unwrap() == "rs");
    let sources = sources.map(text).collect::<String>().replace("\\\n", " ");
    let sources = sources.split_whitespace().collect::<Vec<_>>().join(" ");
    let messages = listed(TROUBLESHOOTING);
    assert!(messages.len() > 15, "{messages:?}");
    for message in messages.iter().filter(|&message| !FROM_THE_SYSTEM.contains(&&**message)) {
        assert!(sources.contains(message), "no message says {message:?}");
    }
}

#[test]
fn every_setting_is_listed_with_its_default() {
    let lab = lab();
    let options = command_options(Path::new(env!("CARGO_BIN_EXE_kreplica")));
    let serve = options["serve"].iter().filter_map(|option| option.strip_prefix("--"));
    let serve: Names =
        serve.filter(|name| !["config", "help"].contains(name)).map(Into::into).collect();
    let of_serve = section(SETTINGS, "Settings of `kreplica serve`");
    assert_same("settings", &serve, &listed(of_serve));

    let of_kpropd = section(SETTINGS, "Options of `kreplica kpropd`");
    let exceptions: Vec<_> = quoted(between(of_kpropd, "except", ".")).collect();
    let shared = serve.iter().filter(|name| !exceptions.contains(&name.as_str()));
    let mut documented = listed(of_kpropd);
    documented.extend(shared.map(|name| format!("--{name}")));
    documented.extend(["-h", "--help", "-V", "--version"].map(String::from));
    assert_same("kpropd's options", &options["kpropd"], &documented);

    for (command, table, prefix) in [("serve", of_serve, "--"), ("kpropd", of_kpropd, "")] {
        let help = lab.kreplica("help").arg(command).ok().out;
        for cells in rows(table) {
            let option = format!(" {prefix}{}", quoted(cells[0]).next().unwrap());
            let options =
                between(&help, "\nOptions:", "\nExamples:").replace("\n      --", "\n  --");
            let mut entries = options.split("\n  -").map(|entry| format!(" -{entry}"));
            let has_option = |entry: &String| {
                let heading = entry.lines().next().unwrap().replace(',', " ") + " ";
                heading.contains(&format!("{option} "))
            };
            let entry = entries.find(has_option).unwrap();
            // clap prints a real default on a line of its own. Others are prose.
            let default = entry.lines().find_map(|line| line.trim().strip_prefix("[default: "));
            let default =
                default.and_then(|it| it.strip_suffix(']')).filter(|it| !it.contains(' '));
            let written = cells[1].strip_prefix('`').and_then(|it| it.strip_suffix('`'));
            assert_eq!(written.filter(|it| !it.contains(' ')), default, "{command}{option}");
        }
    }

    let sample = text("packaging/serve.conf");
    let settings = sample.lines().filter_map(|line| line.strip_prefix('#')?.split_once(" = "));
    settings.for_each(|(name, _)| assert!(serve.contains(name), "serve.conf has {name}"));
}

/// Adds the path of every key in `value`, as `docs/json.md` writes it.
fn add_keys(value: &Value, path: &str, keys: &mut Names) {
    const KEYED_BY_DATA: [&str; 3] = ["enctypes", "missing_policies", "lockout_without_preauth"];
    for item in value.as_array().into_iter().flatten() {
        add_keys(item, &format!("{path}[]"), keys);
    }
    for (key, value) in value.as_object().into_iter().flatten() {
        let key = if KEYED_BY_DATA.contains(&path) { "NAME" } else { key };
        let path = format!("{path}.{key}").trim_start_matches('.').to_owned();
        add_keys(value, &path, keys);
        keys.insert(path);
    }
}

/// Compares the keys in what `command --json` has printed with those in its section.
#[track_caller]
fn assert_keys(command: &str, outputs: &[String]) {
    let mut printed = Names::new();
    for value in serde_json::Deserializer::from_str(&outputs.concat()).into_iter() {
        add_keys(&value.unwrap(), "", &mut printed);
    }
    let table = section(JSON, &format!("`kreplica {command} --json`"));
    let mut documented = listed(table);
    // A type that is a link has a table of its own.
    for cells in rows(table).filter(|cells| cells[1].starts_with('[')) {
        let parts = listed(section(JSON, &format!("A {}", between(cells[1], "[", "]"))));
        let key = cells[0].trim_matches('`');
        documented.extend(parts.iter().map(|part| format!("{key}.{part}")));
    }
    assert_same(command, &printed, &documented);
}

#[test]
fn every_command_that_prints_json_has_a_section() {
    let options = command_options(Path::new(env!("CARGO_BIN_EXE_kreplica")));
    let commands = options.into_iter().filter(|(_, options)| options.contains("--json"));
    let headings = JSON.lines().filter_map(|line| line.strip_prefix("## `kreplica "));
    let sections = headings.map(|heading| heading.replace(" --json`", "")).collect();
    assert_same("commands", &commands.map(|(command, _)| command).collect(), &sections);
}

#[test]
fn every_key_and_metric_of_a_running_realm_is_listed() {
    let lab = lab();
    let primary = realm_on(&lab, "primary", "kreplica");
    let replica = lab.host("replica");
    let port = free_port();
    primary.kreplica("lockout share locks").ok();
    let options = primary.feeding(&[&replica]) + &Vault::new(&lab, "vault").options();
    let _daemon = primary.serve(&format!("{options} --metrics 127.0.0.1:{port}"));
    let _replica = start_replica(&replica, &primary, &primary.upstream());
    wait_for("the mode", || replica.status()["lockout_mode"] == "locks");
    lock_out(&replica, "alice");
    replica.kreplica("verify").ok();
    let alice = || primary.kreplica("lockout status --json alice").ok().out;
    wait_for("the event", || alice().contains("microseconds"));

    let mut statuses = [&primary, &replica].map(|host| host.status().to_string()).to_vec();
    let mut cluster = Cluster::new(&lab, vec![host_with_sample(&lab, "member")], "");
    cluster.init();
    let member = &cluster.hosts[0];
    statuses.push(member.status().to_string());
    let shown = member.kreplica("cluster status --json").ok().out;
    statuses.push(format!(r#"{{"cluster": {shown}}}"#));
    // These have every key that an obstacle can have.
    for obstacle in [
        Obstacle::NoPrimary { candidates: Vec::new() },
        Obstacle::HeldUp { members: Vec::new() },
        Obstacle::PrimaryUnreachable { primary: String::new(), cause: String::new() },
    ] {
        statuses.push(serde_json::json!({"cluster": {"obstacle": obstacle}}).to_string());
    }
    assert_keys("status", &statuses);
    // Only a host with a problem and a warning has every key.
    let mut overviews = vec![overview::overview_of(&replica).to_string()];
    let note = kreplica_kpropd::overview::Note::default();
    overviews
        .push(serde_json::json!({"hosts": [{"problems": [note], "warnings": [note]}]}).to_string());
    assert_keys("status --all", &overviews);
    assert_keys("lockout status", &[alice()]);
    primary.kadmin("modprinc -maxlife 1h alice");
    assert_keys("history", &[primary.kreplica("history --json").ok().out]);
    assert_keys("log", &[primary.kreplica("log --json").ok().out]);

    let scraped = get(port, "/metrics");
    let served: Names =
        scraped.lines().filter_map(|line| line.strip_prefix("# TYPE ")).map(Into::into).collect();
    let (routes, metrics): (Vec<_>, _) =
        rows(METRICS).partition(|cells| cells[0].starts_with("`/"));
    let metrics =
        metrics.iter().map(|cells| format!("{} {}", cells[0].trim_matches('`'), cells[1]));
    assert_same("metrics", &served, &metrics.collect());
    let routes: Names = routes.iter().map(|cells| cells[0].trim_matches('`').into()).collect();
    let offered = get(port, "/unknown");
    let offered =
        between(&offered, "GET ", "\n").split([' ', ',']).filter(|it| it.starts_with('/'));
    assert_same("routes", &offered.map(Into::into).collect(), &routes);
    let alerts = text("packaging/alerts.yml");
    let words = alerts.split(|c: char| !c.is_alphanumeric() && c != '_');
    for metric in words.filter(|word| word.starts_with("kreplica_")) {
        assert_has(&scraped, &format!("# TYPE {metric} "));
    }
}

#[test]
fn every_key_of_the_file_tools_is_listed() {
    let lab = lab();
    let records = lab.kreplica("convert --to jsonl").arg(sample()).ok().out;
    let edit = r#"select(.name != "strict") | if .type == "principal" then .flags = [] | .keys[].key = "00" else . end"#;
    let edited = Run::new("jq").arg("-c").arg(edit).input(records).ok().out;
    std::fs::write(lab.path("edited"), edited).unwrap();
    let checked = lab.kreplica("check --json edited").exits(1).out;
    let cut = lab.kreplica("check --json -").input(&read(sample())[..2000]).exits(1).out;
    assert_keys("check", &[checked, cut]);
    assert_keys("diff", &[lab.kreplica("diff --json edited").arg(sample()).exits(1).out]);

    let rcache = |words: &str| lab.kreplica("rcache").words(words).env("KRB5_CONFIG", "/dev/null");
    let request = "--client a@A --server b@A --time 1 --usec 0 --now 1 --ciphertext 01";
    rcache("store named").words(request).ok();
    rcache("store tagged.rcache2").words(request).ok();
    // The repair of a damaged cache leaves an extension record.
    std::fs::write(lab.path("repaired"), "overwritten").unwrap();
    rcache("expunge repaired --format version1").exits(1);
    let caches = ["named", "tagged.rcache2", "repaired"];
    assert_keys("rcache show", &caches.map(|cache| rcache("show --json").arg(cache).ok().out));
}

/// The anchor that a heading gets on the web.
fn anchor(heading: &str) -> String {
    let kept = heading.trim().chars().filter(|c| c.is_alphanumeric() || " -_".contains(*c));
    kept.collect::<String>().to_lowercase().replace(' ', "-")
}

#[test]
fn every_link_leads_somewhere_and_the_readme_lists_every_page() {
    let readme = text("README.md");
    let pages = product_files().into_iter().filter(|file| file.extension().unwrap() == "md");
    let mut broken = Vec::new();
    for page in pages {
        if page.parent().unwrap().ends_with("docs") {
            assert_has(&readme, &format!("(docs/{})", page.file_name().unwrap().display()));
        }
        for link in text(&page).split("](").skip(1).filter_map(|rest| rest.split(')').next()) {
            let (file, place) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let is_heading =
                |line: &str| line.starts_with('#') && anchor(line.trim_start_matches('#')) == place;
            if !target.exists() || !(place.is_empty() || text(&target).lines().any(is_heading)) {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{}", broken.join("\n"));
}

#[test]
fn every_source_path_that_a_page_names_exists() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut checked = 0;
    for page in product_files().into_iter().filter(|file| file.extension().unwrap() == "md") {
        let page_text = text(&page);
        for path in page_text.split(['`', ' ', '\n']).filter(|word| !word.contains(['*', ','])) {
            let Some((folder, _)) = path.split_once('/') else { continue };
            // The others are made by a build or a run.
            let is_made = folder == "target" || path.starts_with("fuzz/artifacts");
            if !["", ".", ".."].contains(&folder) && root.join(folder).is_dir() && !is_made {
                assert!(root.join(path).exists(), "{} names {path}", page.display());
                checked += 1;
            }
        }
    }
    assert!(checked > 40, "only {checked} paths were found");

    let contributing = text("CONTRIBUTING.md");
    let one_test = between(&contributing, "cargo test --test e2e ", " ");
    let tests = Run::new(std::env::current_exe().unwrap()).arg("--list").arg(one_test).ok().out;
    assert_has(&tests, "\n1 test,");
}
