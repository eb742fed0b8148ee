//! `usage`, quotas and retention, on both stores.

mod clocks;
mod doubts;
mod expiry;
mod model;
mod quotas;
mod races;
mod rules;
mod usage;
mod way_out;

use crate::support::*;

impl Host {
    /// Runs a script in a work tree, stores its objects, and pushes its refs past any hook. In the script, `put PATH
    /// CONTENT` commits an LFS file, and `day N` dates the next commits N days back.
    fn make_history(&self, script: &str) {
        let prelude = r#"export GIT_AUTHOR_NAME=a GIT_COMMITTER_NAME=a EMAIL=a@example.com; git init -qb main work; cd work
            day() { export GIT_COMMITTER_DATE="@$(($(date +%s) - $1 * 86400)) +0000"; }; day 1000
            put() {
                mkdir -p "$(dirname "$1")"; echo "$2" >>../contents
                printf 'version https://git-lfs.github.com/spec/v1\noid sha256:%s\nsize %s\n' \
                    "$(printf %s "$2" | sha256sum | cut -c-64)" "${#2}" >"$1"
                git add -A; git commit -qm "$2"
            }"#;
        self.sh(&format!("{prelude}\n{script}")).ok();
        let mut wire = self.upload();
        read(self.home.join("contents")).lines().for_each(|content| drop(wire.put(content.as_bytes()).is(200)));
        self.git("fetch -q").arg(self.home.join("work")).arg("+refs/*:refs/*").ok();
    }

    /// The contents that `expire` with these arguments names, in alphabetical order.
    fn expire(&self, arguments: &str) -> String {
        let report = self.report(&format!("expire --grace 0s {arguments}"));
        let is_named = |content: &&str| report["expired"]["oids"].to_string().contains(&oid(content.as_bytes()));
        let contents = read(self.home.join("contents"));
        let named: std::collections::BTreeSet<&str> = contents.lines().filter(is_named).collect();
        Vec::from_iter(named).join(" ")
    }
}
