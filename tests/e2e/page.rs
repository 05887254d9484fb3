//! The web page, in Chromium.

use std::path::Path;

use kreplica_testbed::*;
use serde_json::{Value, json};

use crate::operation::get;
use crate::overview::{make_differ, overview_of, released_host, wait_for_tree};
use crate::*;

const MARKUP: &str = "<img src=/x onerror=alert(1)><script>alert(1)</script>\"'&lt;";
const ESCAPE: &str = "\x1b]0;title\x07\x1b[2J";

/// A field of protobuf that holds bytes, or a message.
fn field(number: u8, bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoded = vec![number << 3 | 2];
    let mut length = bytes.as_ref().len();
    while length >= 0x80 {
        encoded.push(length as u8 | 0x80);
        length >>= 7;
    }
    encoded.push(length as u8);
    encoded.extend(bytes.as_ref());
    encoded
}

/// A host of `overview.proto` that is heard, has one problem, and has `words` for every text.
fn reported_host(depth: u8, words: &str) -> Vec<u8> {
    let numbers = vec![2 << 3, depth, 3 << 3, 1, 9 << 3, 0];
    let problem = [field(1, words), field(2, words)].concat();
    field(1, [field(1, words), numbers, field(5, words), field(11, problem)].concat())
}

/// Calls `Report` with `sender`'s certificate, and gives the answer's headers.
fn report(lab: &Lab, sender: &Host, upstream: &Host, tree: &[u8]) -> String {
    let Host { name, port, .. } = upstream;
    let tls = lab.path("tls").join(&sender.name);
    let message = [&[0], &(tree.len() as u32).to_be_bytes()[..], tree].concat();
    Run::new("curl")
        .words("-sS --http2 --noproxy * -D - -o /dev/null --data-binary @-")
        .words(&format!("-H content-type:application/grpc --resolve {name}:{port}:127.0.0.1"))
        .words(&format!("--cacert {0}/ca.pem --cert {0}/cert.pem --key {0}/key.pem", tls.display()))
        .arg(format!("https://{name}:{port}/kreplica.replication.v1.Replication/Report"))
        .input(message)
        .ok()
        .out
}

fn texts(browser: &mut Browser, selector: &str) -> Value {
    browser
        .evaluate(&format!("[...document.querySelectorAll('{selector}')].map(it => it.innerText)"))
}

/// Nothing may make the page scroll sideways, or be cut off at the edge of its card.
#[track_caller]
fn assert_fits(browser: &mut Browser, width: u32) {
    browser.set_screen(width, "light");
    let widths = "[innerWidth, document.documentElement.scrollWidth].map(it => Math.ceil(it))";
    let widths = browser.evaluate(widths);
    assert!(widths[0] == width && widths[1].as_u64() <= Some(width.into()), "{widths} at {width}");
    let is_whole = "it => it.scrollWidth <= it.clientWidth && it.clientWidth > 200";
    let all = format!("[...document.querySelectorAll('article')].every({is_whole})");
    assert_eq!(browser.evaluate(&all), true, "at {width}");
}

/// The brightness of the text and of its background, from 0 to 255.
fn brightness(browser: &mut Browser, scheme: &str) -> [u64; 2] {
    browser.set_screen(1000, scheme);
    ["color", "backgroundColor"].map(|property| {
        let green = format!(r"+getComputedStyle(document.body).{property}.match(/\d+/g)[1]");
        browser.evaluate(&green).as_u64().unwrap()
    })
}

#[test]
fn the_page_fits_a_phone_loads_nothing_else_and_keeps_a_peers_text_as_text() {
    isolated(|| {
        let lab = lab();
        let mut browser = Browser::start(&lab);
        let top = host_with_sample(&lab, "top");
        let [peer, stranger] = ["peer", "stranger"].map(|name| lab.host(name));
        let port = free_port();
        let _top = top.serve(&format!("{} --metrics 127.0.0.1:{port}", top.feeding(&[&peer])));
        let peer_daemon = peer.serve(&top.upstream());
        wait_for_tree(&top, &["top healthy", " peer healthy"]);

        browser.open(port);
        assert_eq!(texts(&mut browser, "h1, h2"), json!(["All is well", "top", "peer"]));
        let version = env!("CARGO_PKG_VERSION");
        let facts = json!(["primary", version, "-", "-", "replica", version, "none", "never"]);
        assert_eq!(texts(&mut browser, "dd"), facts);
        let [text, background] = brightness(&mut browser, "light");
        assert!(text < 64 && background > 192);
        let [text, background] = brightness(&mut browser, "dark");
        assert!(text > 192 && background < 64);

        // The peer's daemon stands still, so that the test's report stays its last.
        peer_daemon.signal("STOP");
        let long = "W".repeat(900);
        let words = [MARKUP, MARKUP, ESCAPE, "alice@EXAMPLE.COM"].into_iter().chain([&*long; 9]);
        let tree: Vec<_> =
            (0..).zip(words).flat_map(|(depth, it)| reported_host(depth, it)).collect();
        assert_has(&report(&lab, &stranger, &top, &tree), "grpc-status: 7");
        assert_has(&report(&lab, &peer, &top, &reported_host(3, "deep")), "grpc-status: 3");
        wait_for("the report", || {
            assert_has(&report(&lab, &peer, &top, &tree), "grpc-status: 0");
            browser.open(port);
            texts(&mut browser, "h2")[2] == MARKUP
        });

        assert_eq!(texts(&mut browser, "h1"), json!(["Needs attention"]));
        assert_eq!(texts(&mut browser, "h2")[1], "peer");
        assert_eq!(texts(&mut browser, "img, script"), json!([]));
        assert!(!get(port, "/").contains("alice"));
        for width in [320, 390, 600, 900, 1280] {
            assert_fits(&mut browser, width);
        }
        for event in &browser.events {
            if event["method"] == "Network.requestWillBeSent" {
                assert_eq!(event["params"]["request"]["url"], format!("http://127.0.0.1:{port}/"));
            }
            assert_ne!(event["method"], "Log.entryAdded", "{event}");
        }
        assert!(browser.events.iter().any(|it| it["method"] == "Network.requestWillBeSent"));
        // Even markup that got through could run nothing.
        let planted = "const script = document.createElement('script');
            script.text = 'window.hasRun = true';
            document.body.append(script);
            window.hasRun === true";
        assert_eq!(browser.evaluate(planted), false);

        let shown = top.kreplica("status --all").exits(1).out;
        assert_has(&shown, r"\x1b]0;title\x07\x1b[2J");
        assert!(!shown.contains(|it: char| it.is_control() && it != '\n'), "{shown:?}");
        assert_eq!(overview_of(&top)["hosts"][2]["name"], MARKUP);
    });
}

/// `scripts/picture` runs this.
#[test]
#[ignore = "it makes the picture for the README"]
fn photograph_a_realm() {
    isolated(|| {
        let lab = lab();
        let mut browser = Browser::start(&lab);
        let kdc1 = host_with_sample(&lab, "kdc1.example.com");
        let [kdc2, relay, kdc3, kdc4] = ["kdc2", "relay.eu", "kdc3.eu", "kdc4.eu"]
            .map(|name| lab.host(&format!("{name}.example.com")));
        let older = released_host(&lab, "kdc5.eu.example.com");
        let port = free_port();
        let options = format!("{} --metrics 127.0.0.1:{port}", kdc1.feeding(&[&kdc2, &relay]));
        let _daemons = [
            kdc1.serve(&options),
            kdc2.serve(&kdc1.upstream()),
            relay.serve(&(kdc1.upstream() + &relay.feeding(&[&kdc3, &kdc4, &older]))),
            kdc3.serve(&relay.upstream()),
            older.serve(&relay.upstream()),
        ];
        let lost = kdc4.serve(&relay.upstream());
        for host in [&kdc2, &relay, &kdc3, &kdc4] {
            host.catch_up_with(&kdc1);
            host.kreplica("verify").ok();
        }
        wait_for("every report", || {
            let overview = overview_of(&kdc1);
            overview["healthy"] == true && overview["hosts"][4]["last_verification"].is_object()
        });
        drop(lost);
        make_differ(&kdc3);
        kdc1.kreplica("delete alice bob").ok();
        wait_for("both problems", || {
            let hosts = &overview_of(&kdc1)["hosts"];
            hosts[3]["state"] == "unhealthy" && hosts[4]["lag_seconds"].as_u64() > Some(3)
        });

        let folder = Path::new(env!("CARGO_TARGET_TMPDIR"));
        std::fs::write(folder.join("overview.txt"), kdc1.kreplica("status --all").run().out)
            .unwrap();
        for (width, scheme, file) in [(960, "light", "overview.png"), (390, "dark", "phone.png")] {
            browser.set_screen(width, scheme);
            browser.open(port);
            browser.photograph(&folder.join(file));
        }
    });
}
