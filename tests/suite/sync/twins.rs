//! Two worlds that differ in one thing: in the first, bob has only stock git-lfs, and in the second he has git-lfs-sync.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;

use super::*;

/// What a line can use in both worlds.
const COMMON: &str = r#"put() { mkdir -p "$(dirname "$1")"; rm -f "$1"; seq -f "$2 %g" "${3:-1}" >"$1"; git add "$1"; git commit -qm "$1"; }
lose() { oid=$(echo "$1 1" | sha256sum | cut -c-64); rm "$ROOT"/game.git/lfs/objects/*/*/"$oid"; }"#;

const STOCK: &str =
    r#"clone() { git clone -q "$@" "$URL" .; }; lfs() { git lfs "$@"; }; run() { "$@"; }; sync_() { :; }"#;
const OURS: &str = r#"clone() { git lfs-sync clone "$URL" . -- -q "$@"; }; lfs() { git lfs-sync "$@"; }
run() { git lfs-sync run -- "$@"; }; sync_() { git lfs-sync "$@"; }"#;

const HISTORY: &str = "git lfs track --lockable '*.psd'; mkdir art; echo a >art/a.bin; echo hero >hero.psd; \
    echo notes >notes.txt; git add .; put top.bin old; put top.bin new; git push -qu origin main";

struct World {
    scene: Scene,
    bob: Person,
    functions: &'static str,
}

#[derive(Debug, PartialEq)]
pub struct State {
    pub code: Option<i32>,
    /// bob's files, each with its mode and hash.
    work_tree: BTreeMap<String, (u32, String)>,
    objects_here: BTreeSet<String>,
    objects_on_server: BTreeSet<String>,
}

pub struct Twins([World; 2]);

impl Twins {
    /// alice has pushed a short history, and bob has nothing yet.
    pub fn new(client: fn(Person) -> Person) -> Self {
        let twins = Self([STOCK, OURS].map(|functions| {
            let mut scene = Scene::new();
            scene.alice = scene.alice.clone().with_newer_git_lfs();
            // With a name of his own, alice's locks are not his.
            let bob = client(Person::new(&scene.host, "bob").via_port(scene.relay.port));
            bob.authorize(
                &scene.host,
                "command=\"LFS_HOST_USER=bob; export LFS_HOST_USER; eval $SSH_ORIGINAL_COMMAND\"",
            );
            // Whether git rewrites a file that git-lfs has made read-only would depend on the clock.
            bob.git("config --global core.trustctime false").ok();
            World { scene, bob, functions }
        }));
        twins.play(&[&format!("alice: {HISTORY}")]);
        twins
    }

    /// Runs a line of shell as bob, or as alice after `alice: `. Asserts that it leaves both worlds alike, and that it
    /// costs no more logins with git-lfs-sync.
    #[track_caller]
    pub fn step(&self, line: &str) -> (State, String) {
        let [(stock, stock_logins, stock_text), (ours, our_logins, our_text)] =
            self.0.each_ref().map(|world| world.run(line));
        assert_eq!(stock, ours, "after {line}\nstock:\n{stock_text}\nours:\n{our_text}");
        assert!(our_logins <= stock_logins, "{line} took {our_logins} logins, and {stock_logins} with git-lfs");
        (ours, our_text)
    }

    /// Each line must succeed, or fail if it starts with `fails: `.
    #[track_caller]
    pub fn play(&self, lines: &[&str]) {
        for line in lines {
            let (state, text) = self.step(line.trim_start_matches("fails: "));
            assert_eq!(state.code != Some(0), line.starts_with("fails: "), "{line}:\n{text}");
        }
    }
}

impl World {
    fn run(&self, line: &str) -> (State, usize, String) {
        let Scene { host, alice, relay, .. } = &self.scene;
        let (person, functions, line) = match line.strip_prefix("alice: ") {
            Some(line) => (alice, STOCK, line),
            None => (&self.bob, self.functions, line),
        };
        let (mut shell, mut ran) = (person.command("sh"), None);
        shell.arg("-ec").arg(format!("{COMMON}\n{functions}\n{line}")).env("URL", URL).env("ROOT", &host.root);
        let logins = relay.during(|| ran = Some(shell.run())).connections;
        let ran = ran.unwrap();

        let objects = |top: &Path| {
            let names = files(top).into_iter().map(|file| file.strip_prefix(top).unwrap().display().to_string());
            names.filter(|name| name.contains("lfs/objects/")).collect()
        };
        let describe = |file: std::path::PathBuf| {
            let name = file.strip_prefix(&self.bob.work).unwrap().display().to_string();
            let is_git = name.split('/').any(|part| part == ".git");
            (!is_git).then(|| (name, (file.metadata().unwrap().permissions().mode(), oid(&fs::read(&file).unwrap()))))
        };
        let work_tree = files(&self.bob.work).into_iter().filter_map(describe).collect();
        let (objects_here, objects_on_server) = (objects(&self.bob.home), objects(&host.root));
        (State { code: ran.code, work_tree, objects_here, objects_on_server }, logins, ran.text())
    }
}
