//! Sections that load, but that `expire` must not act on.

use super::*;

const HISTORY: &str = "for p in masters/2024/a.psd b.wav; do put $p $p.1; put $p $p.2; done";

/// The root takes up lines 1 and 2, and the general section 3 and 4.
fn configure(host: &Host, section: &str) {
    host.configure(&format!("[retention \"**\"]\nversions = 1\n{section}"));
}

#[test]
fn expire_touches_nothing_and_names_the_line() {
    let host = Host::with("");
    host.make_history(HISTORY);
    let generous = |path: &str| (format!("[retention \"game\"]\nversions = 9\npath = {path}"), 7);
    let misnamed = |name: &str| (format!("[retention \"{name}\"]\nversions = 9"), 5);
    let paths = [
        "masters",
        "/masters",
        "2024",
        "masters/2024",
        "masters/*",
        "./masters/**",
        "Masters/**",
        "mastres/**",
        "master/**",
        "**/mastres/**",
        "*.pds",
        "game/masters/**",
        r"masters\\**",
        "2024/**",
        "*.{psd,wav}",
        "*.psd|*.wav",
        "*.png;*.psd",
        "*.png ; *.psd",
        "*.PSD",
        ".psd",
        "psd",
        "'*.psd'",
        "\u{201c}*.psd\u{201d}",
        "b.wav,c.wav",
        "masters/** docs/**",
    ];
    let names = ["Game", "gmae", "game/**", "{game,film}", &format!("{}/*", host.root.display())];
    let repeated = [
        ("[retention \"game\"]\npath = *.psd\nversions = 20\npath = *.wav\nversions = 1".to_owned(), 9),
        ("[retention \"game\"]\nage = 900d\nAge = 1d".to_owned(), 7),
        ("[retention \"game\"]\npath = *.psd\ndeleted = 365d\npath = *.wav\nversions = 1".to_owned(), 9),
        ("# [retention \"game\"]\nversions = 9".to_owned(), 6),
    ];
    for (section, line) in paths.map(generous).into_iter().chain(names.map(misnamed)).chain(repeated) {
        configure(&host, &section);
        host.download().has(b"b.wav.1");
        for flags in ["", "--dry-run", "--force"] {
            let ran = host.admin(&format!("expire game --grace 0s {flags}")).run();
            assert!(
                ran.code == Some(1) && ran.err.contains(&format!("config, line {line}:")),
                "{section}\n{}",
                ran.text()
            );
        }
        host.admin("usage --grace 0s").ok().says("expire would free 0 B").says(&format!("line {line}:"));
    }
    assert_eq!(host.objects().len(), 4);
    host.admin("doctor").run().says("line 6: retention.versions: it is set twice");
}

#[test]
fn a_section_for_other_files_or_repositories_is_no_obstacle() {
    let host = Host::with("");
    host.make_history(HISTORY);
    host.admin("repo create games").ok();
    for section in [
        "[retention \"game\"]\nversions = 9\npath = *.fbx # models\npath = docs/** ; manuals\npath = masters/2025/**",
        "[retention \"game\"]\nversions = 1\nversions = 1\npath = *.PSD",
        "[retention \"game\"]\nversions = 9\npath = /a.psd",
        "[retention \"games\"]\nversions = 9\nversions = 8\npath = masters",
        "[retention \"game2\"]\nversions = 9\n[retention \"name\"]\nversions = 9",
        "[retention \"game\"]\nversions = 9\npath = c.wav\npath = casters/**\npath = *.psb",
    ] {
        configure(&host, section);
        assert_eq!(host.expire("--dry-run"), "b.wav.1 masters/2024/a.psd.1", "{section}");
    }
}

#[test]
fn a_doubt_in_one_repository_does_not_stop_the_others() {
    let host = Host::with("");
    host.make_history(HISTORY);
    host.admin("repo fork game art/film").ok();
    configure(&host, "[retention \"art\"]\nversions = 9");
    host.admin("expire --all --grace 0s").fails().says("may be meant for art/film").says("game: 2 objects");
}
