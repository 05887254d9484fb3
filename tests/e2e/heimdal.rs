//! `import-heimdal`, judged by a stock KDC: on the samples, and on a realm that Debian's Heimdal makes.

use std::fs;
use std::io::Read;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;
use std::process::Stdio;

use kreplica_testbed::*;

use crate::*;

const GUIDE: &str = include_str!("../../docs/heimdal.md");

fn file(name: &str) -> PathBuf {
    fixture(&format!("heimdal-7.8/{name}"))
}

/// A new stock realm, under another master key than the samples'.
fn new_realm(lab: &Lab, name: &str) -> Host {
    let host = lab.host(name);
    host.join(&host, "db2", "max_life = 100d\n max_renewable_life = 200d", "");
    host.mit("kdb5_util create -s -P another").ok();
    host
}

fn import(host: &Host, words: &str) -> Run {
    host.program(&host.binary).words("import-heimdal --stash stash").words(words)
}

fn import_sample(host: &Host, name: &str) -> Run {
    import(host, "--heimdal-key").arg(file("master.keytab")).arg(file(name)).arg("out.dump")
}

/// One of Heimdal's programs, with a database and a master key in the host's folder.
fn heimdal(host: &Host, program: &str) -> Run {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("target/heimdal/usr");
    assert!(root.exists(), "Debian's Heimdal is missing; run scripts/unpack-heimdal");
    let folder = host.folder.display();
    let settings = format!(
        "[libdefaults]\n default_realm = {REALM}\n allow_weak_crypto = true\n\
         [logging]\n default = FILE:{folder}/heimdal.log\n[hdb]\n db-dir = {folder}\n\
         [kdc]\n database = {{\n  dbname = {folder}/heimdal\n  mkey_file = {folder}/m-key\n  \
         log_file = {folder}/heimdal.iprop\n  acl_file = {folder}/heimdal.acl\n }}\n \
         signal_socket = {folder}/signal\n"
    );
    fs::write(host.path("heimdal.conf"), settings).unwrap();
    let libraries = root.join(format!("lib/{}-linux-gnu", std::env::consts::ARCH));
    host.program(root.join(program))
        .env("LD_LIBRARY_PATH", libraries)
        .env("KRB5_CONFIG", host.path("heimdal.conf"))
}

fn heimdal_kadmin(host: &Host, words: &str) -> Run {
    heimdal(host, "bin/kadmin.heimdal").words("-l -c heimdal.conf").words(words)
}

fn new_heimdal_key(host: &Host, options: &str) {
    heimdal(host, "sbin/kstash").words("--random-key").words(options).ok();
}

#[test]
fn each_user_of_each_sample_gets_the_answer_that_heimdal_gave() {
    let lab = lab();
    for name in ["text", "text-decrypted", "mit", "mit-decrypted", "mit-kvno0"] {
        let host = new_realm(&lab, name);
        let own = ["K/M", "kadmin/admin", "kadmin/changepw"];
        let before = own.map(|name| host.kadmin(&format!("getprinc {name}")));
        let said = import_sample(&host, &format!("{name}.dump")).ok().err;
        assert_eq!(said.contains("lacks aliases"), name.starts_with("mit"), "{said}");
        assert_eq!(host.path("out.dump").metadata().unwrap().permissions().mode() & 0o777, 0o600);
        host.mit("kdb5_util load -update out.dump").ok();
        assert_eq!(own.map(|name| host.kadmin(&format!("getprinc {name}"))), before);
        let names = host.kadmin("listprincs");
        for absent in ["default@", "WELLKNOWN", "hprop", "changepw/kerberos"] {
            assert!(!names.contains(absent), "{names}");
        }
        host.mit("kdb5_util dump all.dump").ok();
        assert_has(&host.program(&host.binary).words("check all.dump").ok().out, " 0 faults");

        let _kdc = host.start_kdc("");
        for (user, password, answer) in [
            ("ada", "ada-pw-1", Login::Ok),
            ("ada", "ben-pw-2", Login::Wrong),
            ("ben", "ben-pw-2", Login::Ok),
            ("dee", "dee-pw-1", Login::Ok),
            ("eve", "eve-pw-1", Login::Ok),
            ("fay", "fay-pw-1", Login::Locked),
            ("ivy", "ivy-pw-2", Login::Ok),
            ("ivy", "ivy-pw-1", Login::Wrong),
        ] {
            assert_eq!(host.kinit(user, password), answer, "{user} of {name}");
        }
        assert_eq!(host.getprinc("ada", "Maximum ticket life"), "1 day 00:00:00");
        assert_has(&host.kadmin("getprinc ben"), "Attributes: REQUIRES_PRE_AUTH\n");
        assert_has(&host.kadmin("getprinc ben"), "Key: vno 2, aes256");
        assert_has(&host.getprinc("ben", "Last modified"), "2026 (kadmin/admin@EXAMPLE.COM)");
        assert_has(&host.getprinc("dee", "Password expiration date"), "2031");
        assert_has(&host.getprinc("dee", "Expiration date"), "2040");
        assert_has(&host.kadmin("getprinc ivy"), "Key: vno 1, aes256");
        host.mit("kinit -l 50d -r 150d gus").input("gus-pw-1\n").ok();
        assert_has(&host.mit("klist").ok().out, "renew until");
        host.mit("kinit -R").ok();
        host.mit("kvno host/web.example.com").ok();
        if name == "mit-kvno0" {
            assert_eq!(host.kinit("hal", "hal-pw-3"), Login::Ok);
            assert_has(&said, "old keys of version 0");
        }
        if name.starts_with("text") {
            let _kadmind = host.start_kadmind();
            let asked = host.mit("kinit cyd").input("cyd-pw-1\ncyd-pw-2\ncyd-pw-2\n").ok();
            assert_has(&asked.out, "Password expired");
            assert_eq!(host.kinit("cyd", "cyd-pw-2"), Login::Ok);
            let alias = if mit_release() >= (1, 22) { Login::Ok } else { Login::Locked };
            assert_eq!(host.kinit("gus2", "gus-pw-1"), alias);
        }
    }
}

#[test]
fn a_real_heimdal_realm_moves_as_the_guide_says_and_its_keytab_still_works() {
    let lab = lab();
    let host = lab.host("kdc");
    host.join(&host, "db2", "", "");
    // The realm's keys end up under two master keys: kstash's default, and then an AES one.
    new_heimdal_key(&host, "-k m-key");
    let limits = "--realm-max-ticket-life=unlimited --realm-max-renewable-life=unlimited";
    heimdal_kadmin(&host, &format!("init {limits} {REALM}")).ok();
    heimdal_kadmin(&host, "add --use-defaults --random-key host/old").ok();
    heimdal_kadmin(&host, "ext_keytab -k keytab host/old").ok();
    heimdal_kadmin(&host, "add --use-defaults -p first-pw-1").arg("a b:c").ok();
    new_heimdal_key(&host, "-k m-key -e aes256-cts-hmac-sha1-96");
    heimdal_kadmin(&host, "add --use-defaults -p second-pw-1 new").ok();
    heimdal_kadmin(&host, "rename new renamed").ok();
    heimdal_kadmin(&host, "add --use-defaults --random-key host/rolled").ok();
    heimdal_kadmin(&host, "ext_keytab -k rolled.keytab host/rolled").ok();
    heimdal_kadmin(&host, "cpw --keepold --random-key host/rolled").ok();

    let steps =
        GUIDE.split("```sh\n").skip(1).flat_map(|it| it.split("```").next().unwrap().lines());
    let mut ran = 0;
    for step in steps.map(str::trim).filter(|step| !step.is_empty()) {
        let step = step.replace("/var/lib/heimdal-kdc/", "").replace("/etc/krb5kdc/", "");
        let folder = host.binary.parent().unwrap().display();
        match step.strip_prefix("kadmin -l ") {
            Some(words) => heimdal_kadmin(&host, words),
            None => host.program("sh").arg("-ec").arg(format!("PATH='{folder}':$PATH; {step}")),
        }
        .input("master\nmaster\n")
        .ok();
        ran += 1;
    }
    assert!(ran >= 5);
    let _kdc = host.start_kdc("");
    assert_eq!(host.kinit("a b:c", "first-pw-1"), Login::Ok);
    assert_eq!(host.kinit("renamed", "second-pw-1"), Login::Ok);
    assert_has(&host.kadmin("getprinc renamed"), "REQUIRES_PRE_AUTH");
    assert_has(&host.kadmin("getprinc host/old"), "REQUIRES_PRE_AUTH");
    host.mit("kinit -k host/old").ok();
    assert_has(&host.mit("kvno -k keytab host/old").ok().out, "kvno = 1, keytab entry valid");
    let old_keys = host.kadmin("ktadd -norandkey -k mit.keytab host/rolled");
    assert_has(&old_keys, "kvno 2");
    let exported = host.mit("klist -kKe mit.keytab").ok().out;
    let issued = host.mit("klist -kKe rolled.keytab").ok().out;
    assert!(issued.lines().count() > 3);
    issued.lines().skip(3).for_each(|entry| assert_has(&exported, entry));

    // The other forms, and a master key file that lacks the first key.
    for form in ["--decrypt", "-f MIT"] {
        heimdal_kadmin(&host, &format!("dump {form} other.dump")).ok();
        import(&host, "--heimdal-key m-key other.dump mit.dump").ok();
        for name in ["host/old", "a b:c"] {
            host.mit("kadmin.local delprinc -force").arg(name).ok();
        }
        host.mit("kdb5_util load -update mit.dump").ok();
        host.mit("kinit -k host/old").ok();
        assert_eq!(host.kinit("a b:c", "first-pw-1"), Login::Ok);
    }
    new_heimdal_key(&host, "-k wrong-key");
    import(&host, "--heimdal-key wrong-key heimdal.dump x").refused("wrong master key");

    heimdal_kadmin(&host, "modify --pkinit-acl=CN=x --attributes=+allow-digest renamed").ok();
    heimdal_kadmin(&host, "dump lossy.dump").ok();
    let said = import(&host, "--heimdal-key m-key lossy.dump x").refused("--allow-loss").err;
    assert_has(&said, "the PKINIT names or certificates of renamed@EXAMPLE.COM");
    assert_has(&said, "the flag allow-digest of renamed@EXAMPLE.COM");
    assert!(!host.path("x").exists());
    assert_has(&import(&host, "--allow-loss --heimdal-key m-key lossy.dump x").ok().err, "PKINIT");
}

#[test]
fn a_wrong_or_missing_key_is_named_as_the_cause_and_nothing_is_written() {
    let lab = lab();
    let host = new_realm(&lab, "kdc");
    host.kadmin("ktadd -k service.keytab krbtgt/EXAMPLE.COM");
    fs::write(host.path("des"), b"8 bytes.").unwrap();
    fs::write(host.path("empty"), b"").unwrap();
    for name in ["text.dump", "text-decrypted.dump", "mit.dump", "master.keytab"] {
        fs::copy(file(name), host.path(name)).unwrap();
    }
    let text = fs::read_to_string(file("text.dump")).unwrap();
    fs::write(
        host.path("other.dump"),
        text.replace("@EXAMPLE.COM", "@OTHER.ORG").replace("krbtgt", "x"),
    )
    .unwrap();
    for (words, cause) in [
        ("--heimdal-key stash text.dump", "text.dump:1: ada@EXAMPLE.COM: wrong master key"),
        ("--heimdal-key stash mit.dump", "wrong master key"),
        ("--heimdal-key stash text-decrypted.dump", "wrong master key"),
        ("text.dump", "give Heimdal's master key file with --heimdal-key"),
        (
            "text-decrypted.dump",
            ":8: ivy@EXAMPLE.COM: cannot import old keys that are still sealed",
        ),
        ("--heimdal-key absent text.dump", "absent: No such file"),
        ("--heimdal-key empty text.dump", "it holds no key"),
        ("--heimdal-key des text.dump", "single DES"),
        ("--heimdal-key master.keytab other.dump", "only principals of other realms"),
        ("empty", "holds no principal"),
        ("master.keytab", "a binary file"),
    ] {
        import(&host, words).arg("out.dump").refused(cause);
    }
    for mits in ["mit-1.20/v7.dump", "mit-1.20/r13.dump"] {
        import(&host, "").arg(fixture(mits)).arg("out.dump").refused("not Heimdal");
    }
    let with_keytab = "import-heimdal --stash service.keytab text-decrypted.dump out.dump";
    host.program(&host.binary).words(with_keytab).refused("not a stash");
    assert!(!host.path("out.dump").exists());
    import(&host, "--allow-loss text-decrypted.dump stash").refused("also a file to read");
    let line =
        format!("'{}' import-heimdal --stash stash - text.dump <text.dump", host.binary.display());
    host.program("sh").arg("-c").arg(line).refused("also a file to read");
}

#[test]
fn the_older_forms_of_heimdals_master_key_file_are_read() {
    let lab = lab();
    let host = new_realm(&lab, "kdc");
    let keytab = read(file("master.keytab"));
    // The entry ends in the key and a version of four bytes.
    let key = &keytab[keytab.len() - 36..][..32];
    for start in [
        &b"\x12\0\x20\0\0\0"[..],
        b"\0\x12\0\0\0\x20",
        b"\x30\x29\xa0\x03\x02\x01\x12\xa1\x22\x04\x20",
    ] {
        fs::write(host.path("m-key"), [start, key].concat()).unwrap();
        import(&host, "--heimdal-key m-key").arg(file("text.dump")).arg("out.dump").ok();
    }
}

#[test]
fn every_other_command_points_to_the_import() {
    let lab = lab();
    let host = realm_on(&lab, "kdc", "kreplica");
    lab.kreplica("check -").input("a\\ b@A 1 - - - - - - - 126 - -").refused("import-heimdal");
    for name in ["text", "text-decrypted", "mit", "mit-decrypted", "mit-kvno0"] {
        fs::copy(file(&format!("{name}.dump")), host.path("in")).unwrap();
        for command in [
            "check in",
            "convert --to v7 in",
            "convert --to ldif in",
            "diff in in",
            "tabdump keyinfo --from in",
            "load -d new in",
            "load --update in",
            "kdb5_util load -update in",
            "demo in",
        ] {
            let ran = host.program(&host.binary).words(command).run();
            let said = ran.out + &ran.err;
            assert!(said.contains("`kreplica import-heimdal`"), "{command}, of {name}: {said}");
        }
    }
}

#[test]
fn no_clear_key_is_in_the_result_or_stays_in_memory() {
    let lab = lab();
    let host = new_realm(&lab, "kdc");
    let text = fs::read_to_string(file("text-decrypted.dump")).unwrap();
    let ada = text.lines().next().unwrap();
    let key_text = ada.split(':').nth(3).unwrap();
    let key = const_hex::decode(key_text).unwrap();
    // Enough users that the output fills a pipe, and so the command waits there with its work done.
    let users: String =
        (0..1000).map(|index| ada.replacen("ada", &format!("u{index}"), 1) + "\n").collect();
    // This line puts its key far into a large buffer, where nothing later writes over it by chance.
    let indented = format!("{}{ada}\n", " ".repeat(3 << 20));
    let packed = Run::new("gzip").input(users + &indented).ok().bytes;
    fs::write(host.path("in.gz"), packed).unwrap();
    // glibc keeps what is freed, and does not give it back to the kernel.
    let keep_all = "glibc.malloc.mmap_max=0:glibc.malloc.trim_threshold=1000000000";
    let mut run = import(&host, "in.gz -").env("GLIBC_TUNABLES", keep_all);
    run.command.stdout(Stdio::piped()).stderr(Stdio::null());
    let mut child = run.command.spawn().unwrap();
    let mut output = child.stdout.take().unwrap();
    let mut result = vec![0];
    output.read_exact(&mut result).unwrap();

    let memory = writable_memory(child.id());
    output.read_to_end(&mut result).unwrap();
    assert!(child.wait().unwrap().success());
    let holds = |bytes: &[u8], part: &[u8]| bytes.windows(part.len()).any(|it| it == part);
    assert!(holds(&memory, b"\tu0@EXAMPLE.COM\t"));
    for form in [&key[..], key_text.as_bytes(), key_text.to_lowercase().as_bytes()] {
        assert!(!holds(&memory, form) && !holds(&result, form));
    }
}

fn writable_memory(process: u32) -> Vec<u8> {
    let memory = fs::File::open(format!("/proc/{process}/mem")).expect("this test needs root");
    let mut bytes = Vec::new();
    let maps = fs::read_to_string(format!("/proc/{process}/maps")).unwrap();
    for (range, _) in maps.lines().filter_map(|line| line.split_once(" rw-p ")) {
        let (start, end) = range.split_once('-').unwrap();
        let [start, end] = [start, end].map(|it| u64::from_str_radix(it, 16).unwrap());
        let mut region = vec![0; (end - start) as usize];
        memory.read_exact_at(&mut region, start).unwrap();
        bytes.append(&mut region);
    }
    bytes
}
