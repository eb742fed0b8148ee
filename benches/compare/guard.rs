//! What the guard against plain files costs.

use std::fs::File;

use crate::support::*;
use crate::table::{Goal, row};
use crate::{race, timed};

const RULES: &str = "[push]\nrequirePointers = true\nmaxBlobSize = 10m";

/// Each commit changes a pointer and a source file, among 400 directories of which every tenth has attributes of its own.
pub fn hook() {
    let host = Host::with("");
    let types: String = (0..100).map(|n| format!("*.type{n} lfs\n")).collect();
    let directory = |n: usize| format!("{}/{}", n % 400 / 20, n % 20);
    let mut base = vec![(".gitattributes".to_owned(), format!("[attr]lfs filter=lfs -text\n*.bin lfs\n{types}"))];
    base.extend((0..400).step_by(10).map(|n| (format!("{}/.gitattributes", directory(n)), format!("*.{n} lfs"))));
    let mut upload = host.upload();
    let commit = |n: usize| {
        upload.put(n.to_string().as_bytes()).is(200);
        let file = |extension: &str, text: String| (format!("{}/{n}.{extension}", directory(n)), text);
        vec![file("bin", pointer(n.to_string().as_bytes())), file("c", format!("{n}\n").repeat(500))]
    };
    host.import(&host.repo, &history("main", [base].into_iter().chain((0..1000).map(commit))));
    measure(&host, "main~1000", "the hook for 1,000 commits, with both keys of `[push]`");
    let track = history("main", [vec![("0/.gitattributes".to_owned(), "*.new lfs".to_owned())]]);
    host.import(&host.repo, &track.replacen("data 0\n", "data 0\nfrom refs/heads/main^0\n", 1));
    measure(&host, "main~1001", "the same, if one more commit changes a `.gitattributes`");
}

fn measure(host: &Host, base: &str, work: &str) {
    // The hook sees the commits as it would in a push: they are there, but no ref leads to them.
    let [old, new] = [base, "main"].map(|name| host.git("rev-parse").arg(name).ok().out.trim().to_owned());
    host.git("update-ref refs/heads/main").arg(&old).ok();
    write(host.scratch("updates"), format!("{old} {new} refs/heads/main\n"));

    let [with, without] = race(41, |contender| {
        host.configure([RULES, ""][contender]);
        let updates = File::open(host.scratch("updates")).unwrap();
        timed(|| drop(host.admin("hook pre-receive").current_dir(&host.repo).stdin(updates).ok()))
    });
    row(work, &with, "without", &without, Goal::Time(1.25));
    host.git("update-ref refs/heads/main").arg(&new).ok();
}
