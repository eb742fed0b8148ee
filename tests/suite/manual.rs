//! The manual says what the programs do.

use crate::support::*;

fn pages() -> Vec<std::path::PathBuf> {
    [files(project("docs")), vec![project("README.md")]].concat()
}

#[test]
fn every_link_leads_somewhere_and_the_readme_lists_every_page() {
    for page in pages() {
        for link in read(&page).split("](").skip(1).map(|rest| rest.split(')').next().unwrap()) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let is_heading = |line: &str| {
                let words = line.trim_start_matches("## ").to_lowercase().replace(' ', "-");
                words.replace(|c: char| c != '-' && !c.is_alphanumeric(), "") == anchor
            };
            assert!(
                target.exists() && (anchor.is_empty() || read(&target).lines().any(is_heading)),
                "{link} in {}",
                page.display()
            );
        }
    }
    for page in files(project("docs")) {
        read(project("README.md")).says(&format!("(docs/{})", page.file_name().unwrap().display()));
    }
}

#[test]
fn every_key_is_documented_and_every_example_is_valid() {
    let documented = read(project("docs/configuration.md")).to_lowercase().replace(".name.", ".");
    let source = read(project("src/config/read.rs"));
    let keys: Vec<_> = source
        .lines()
        .filter_map(|line| line.trim().strip_prefix("(\"")?.split_once("\") =>")?.0.split_once("\", \""))
        .collect();
    assert!(keys.len() > 20);
    for (section, key) in keys.into_iter().filter(|(section, _)| *section != "repo") {
        documented.says(&format!("`{section}.{key}`"));
    }
    let host = Host::new();
    for example in
        pages().iter().flat_map(|page| read(page).split("```ini\n").skip(1).map(str::to_owned).collect::<Vec<_>>())
    {
        write(host.config_file(), example.split("```").next().unwrap());
        host.admin("user list").ok();
    }
}

#[test]
fn the_backup_commands_keep_objects_locks_and_history() {
    let host = crate::upkeep::with_junk();
    host.upload().lock("a").is(201);
    let commands = documented("docs/upkeep.md", "rsync").replace("/srv/git", "repos").replace("/backup/git", "backup");
    host.sh(&format!("{commands}\nrm -r repos; mv backup repos")).ok();
    assert_eq!((&host.report("fsck")["objects"], host.download().paths(9)), (&2.into(), vec!["a".to_owned()]));
    host.git("fsck").ok();
    host.git("show main:0.bin").ok().says(&oid(b"kept"));
}

#[test]
fn git_finds_the_generated_manual_page() {
    let host = Host::new();
    host.admin("manual share").ok();
    host.command("git")
        .args(["lfs-host", "--help"])
        .env("MANPATH", host.home.join("share/man"))
        .ok()
        .says("Set up, serve");
    read(host.home.join("share/bash-completion/completions/git-lfs-host")).says("--older-than");
}
