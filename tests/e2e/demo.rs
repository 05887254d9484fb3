use crate::*;

#[test]
fn the_demo_passes_its_checks_and_cleans_up() {
    let lab = lab();
    let scratch = lab.path("scratch");
    std::fs::create_dir(&scratch).unwrap();
    let demo = || lab.kreplica("demo").env("TMPDIR", &scratch).env("PATH", "");
    let shown = demo().ok().out;
    assert_has(&shown, "both replicas had it again, with its keys");
    assert_has(&shown, "replica1 still counts 2 failures");
    assert_has(&demo().arg(fixture("mit-1.7/iprop.dump")).ok().out, "Every check passed");
    demo().arg("-").input(&read(sample())[..2000]).refused("standard input:");
    assert_eq!(std::fs::read_dir(scratch).unwrap().count(), 0);
}
