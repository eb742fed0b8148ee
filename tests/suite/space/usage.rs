//! `usage`.

use serde_json::{Value, json};

use super::*;

/// Each object's size is a power of two, so a sum shows which it has.
fn fill(host: &Host) {
    let content = |power: u32| "x".repeat(1 << power);
    let puts = [
        ("art/a.psd", 0),
        ("art/a.psd", 1),
        ("art/a.psd", 2),
        ("old.PSD", 3),
        ("sound/b.wav", 4),
        ("sound/copy.wav", 4),
    ];
    let puts: Vec<String> = puts.iter().map(|(path, power)| format!("put {path} {}", content(*power))).collect();
    host.make_history(&format!("{}; git rm -q old.PSD; git commit -qm gone", puts.join("; ")));
    host.upload().put(content(5).as_bytes()).is(200);
    host.admin("gc game --grace 0s").ok();
    host.upload().put(content(6).as_bytes()).is(200);
}

fn row(name: &str, [current, history, unreferenced, trash]: [u64; 4]) -> Value {
    json!({"name": name, "current": current, "history": history, "unreferenced": unreferenced, "trash": trash})
}

#[test]
fn each_byte_is_in_one_row_and_the_largest_row_comes_first() {
    for host in both_stores("") {
        fill(&host);
        host.admin("repo create empty").ok();
        let rows = |arguments: &str| host.admin(&format!("usage {arguments} --json")).ok().json();
        assert_eq!(rows("--all"), json!([row("game", [20, 11, 64, 32]), row("empty", [0; 4])]));
        let no_path = row("(no path)", [0, 0, 64, 32]);
        assert_eq!(rows("game --by type"), json!([no_path, row("*.wav", [16, 0, 0, 0]), row("*.psd", [4, 11, 0, 0])]));
        let directories = [no_path, row("sound", [16, 0, 0, 0]), row(".", [0, 8, 0, 0]), row("art", [4, 3, 0, 0])];
        assert_eq!(rows("game --by directory"), json!(directories));
        assert_eq!(rows("--by path")[3], row("game:art/a.psd", [4, 3, 0, 0]));

        host.configure("[retention \"game\"]\nversions = 1");
        assert_eq!(rows("game")[0]["expirable"], 0);
        host.admin("usage game --grace 0s").ok().says("expire would free 3 B").lacks("\u{2588}");
        assert_eq!(host.report("expire --grace 0s")["expired"]["bytes"], 3);
        assert_eq!(rows("game --by path")[3]["trash"], 3);
    }
}

#[test]
fn a_terminal_gets_stacked_bars_that_need_no_colour() {
    let host = Host::with("");
    fill(&host);
    let shown =
        host.command("script").args(["-qec", "stty cols 80; git-lfs-host usage --by type", "/dev/null"]).ok().out;
    let lines: Vec<&str> = shown.lines().collect();
    let symbols = |line: &str| ['█', '▒', '·', 'x'].map(|symbol| line.matches(symbol).count());
    assert_eq!([lines[2], lines[4], lines[6]].map(symbols), [[0, 0, 47, 23], [12, 0, 0, 0], [3, 8, 0, 0]], "{shown}");
    assert!(lines.iter().all(|line| line.chars().count() <= 80) && !shown.contains('\x1b'));
    shown.says("█ current");
}

#[test]
fn long_paths_and_the_column_for_retention_fit_a_terminal_of_80_columns() {
    let host = Host::with("[retention \"game\"]\nversions = 1");
    host.make_history("put art/characters/heroes/knight/textures/armor-diffuse.psd v1");
    let shown =
        host.command("script").args(["-qec", "stty cols 80; git-lfs-host usage --by path", "/dev/null"]).ok().out;
    assert!(shown.lines().all(|line| line.chars().count() <= 80), "{shown}");
    shown.says("expirable").says("art/characters/heroes/knight/textures/armor-diffuse.psd");
}
