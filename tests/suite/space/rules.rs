//! What a `[retention]` section keeps.

use super::*;

#[test]
fn each_history_loses_exactly_the_versions_that_no_rule_keeps() {
    let four = "put a v1; put a v2; put a v3; put a v4";
    let side = "put a v1; put a v2; git switch -qc side; put a s1; put a s2; git switch -q main";
    let cases = [
        ("versions = 2", four.to_owned(), "v1 v2"),
        ("versions = 2", "put a v1; put a v2; put a v3; put a v2; put a v3; put a v2".into(), "v1"),
        ("versions = 1", format!("{four}; git tag -am old old HEAD~2; git tag tree HEAD~3^{{tree}}"), "v3"),
        ("versions = 2", format!("{four}; git tag old HEAD~2"), "v1"),
        ("versions = 2", format!("{four}; git branch behind HEAD~2"), ""),
        ("versions = 2", format!("{four}; git update-ref refs/pull/1/head HEAD; git reset -q --hard HEAD~3"), "v2"),
        ("versions = 2", format!("{four}; git mv a b; git commit -qm moved; put b v5"), "v1 v2"),
        ("versions = 2", format!("{four}; git rm -q a; git commit -qm gone"), "v1 v2"),
        ("versions = 2", format!("put b v1; put b other; {four}"), "v2"),
        ("versions = 2", format!("{side}; put b x; git merge -q --no-edit side; git branch -qD side"), "v1"),
        (
            "versions = 2",
            format!("{side}; put a v3; put a v4; git merge -q --no-edit -s ours side; git branch -qD side"),
            "v1 v2",
        ),
        (
            "versions = 2",
            format!("{side}; git merge -q --no-ff --no-edit side; git branch -qD side; put a v3; put a v4"),
            "s1 s2 v1 v2",
        ),
        (
            "versions = 2",
            format!(
                "{four}; git switch -qc side HEAD~3; put b x; git switch -q main; git merge -q --no-edit side; git branch -qD side"
            ),
            "v1 v2",
        ),
        (
            "versions = 1\npath = *.psd\npath = /top/**",
            "for p in d/a.psd top/x/y d/top/y; do put $p $p.1; put $p $p.2; done".into(),
            "d/a.psd.1 top/x/y.1",
        ),
        ("versions = 1\npath = a", format!("put uncovered v1; put uncovered u2; {four}"), "v2 v3"),
        ("versions = 1\n[retention \"g*\"]\npath = a\nversions = 3", format!("{four}; put b b1; put b b2"), "b1 v1"),
        ("versions = 3\n[retention \"other\"]\nversions = 9", four.to_owned(), "v1"),
        ("versions = 1", format!("{four}; git tag -am in in HEAD~2; git tag -am out out in; git tag -d in"), "v1 v3"),
        ("versions = 2", format!("{four}; rm a; ln -s b a; git commit -qam link; rm a; put a/b v5"), "v1 v2"),
        ("versions = 2", format!("{four}; sed -i s/git-lfs.github/hawser.github/ a; git commit -qam legacy"), "v1 v2"),
        ("versions = 1\npath = *.psd", r#"for v in v1 v2; do put "$(printf 'a\n:\377 ".psd')" $v; done"#.into(), "v1"),
        (
            "versions = 2",
            format!(
                "{four}; for p in b c; do git switch -qc $p main; put $p $p.1; put $p $p.2; put $p $p.3; done
                git switch -q main; git merge -q --no-ff --no-edit b c; git branch -qD b c"
            ),
            "b.1 c.1 v1 v2",
        ),
        (
            "versions = 2",
            format!(
                "{four}; git switch -q --orphan root; put b r1; put b r2; put b r3; git switch -q main
                git merge -q --no-edit --allow-unrelated-histories root; git branch -qD root"
            ),
            "r1 v1 v2",
        ),
        ("age = 90d", "put a v1; day 200; put a v2; day 50; put a v3; put a v4".into(), "v1"),
        ("age = 90d", "put a v1; day 5; put a v2; day 500; put a v3; put a v4".into(), "v3"),
        (
            "age = 90d",
            format!("{side}; put a v3; day 5; git merge -q --no-edit -s ours side; git branch -qD side"),
            "s1 v1 v2",
        ),
        ("age = 90d\nversions = 2", format!("{four}; put b b1; day 5; put b b2; put b b3; put b b4"), "v1 v2"),
    ];
    for (keys, script, expected) in cases {
        let host = Host::with(&format!("[retention \"game\"]\n{keys}"));
        host.make_history(&script);
        assert_eq!(host.expire("--dry-run"), expected, "{keys}: {script}");
    }
}

#[test]
fn a_section_that_could_be_misread_is_an_error() {
    let host = Host::new();
    for (section, cause) in [
        ("[retention \"game\"]\npath = *.psd", "needs versions or age"),
        ("[retention \"game\"]\nversion = 5", "did you mean versions?"),
        ("[retention \"game\"]\nversions = 0", "above 0"),
        ("[retention \"game\"]\nage = 90", "could be misread"),
        ("[retention \"game\"]\nage = 6m", "could be misread"),
        ("[retention \"game\"]\nage = 1d\npath = !keep.psd", "negative"),
        ("[retention \"game\"]\nage = 1d\npath = art/", "art/**"),
        ("[retention \"game\"]\nage = 1d\npath = *.psd, *.png", "a line of its own"),
        ("[retention \"game\"]\nage = 1d\npath =", "needs a value"),
        ("[retention \"game\"]\nage = 1d\npath = a\\\nversions = 9", "backslash"),
        ("[retention]\nage = 1d", "needs a name"),
        ("[quota \"game\"]", "needs a size"),
    ] {
        host.configure(section);
        host.admin("expire game").fails().says(cause);
    }
    host.configure("[retention \"gmae\"]\nage = 1d\n[quota \"**\"]\nsize = 1g");
    host.admin("doctor").run().says("did you mean [retention \"game\"]?");
    host.admin("expire game").ok().says("everything is kept");
    host.upload_as("anyone").put(b"neither is a rule").is(200);
}
