//! The programs move, and git and sshd get newer.

use super::*;

#[test]
fn hooks_are_mended_after_the_programs_have_moved() {
    let host = Host::with("");
    let (hook, gone) = (host.repo.join("hooks/pre-receive"), "/old place/git-lfs-host");
    let push = || {
        let commit = "git -c user.name=b -c user.email=b@b commit -q --allow-empty -m m";
        host.sh(&format!("git init -qb main work; cd work; {commit}; git push -q ~/repos/game.git main"))
    };
    let named = format!("[ -n \"$LFS_HOST_CONFIG\" ] || export LFS_HOST_CONFIG={}", host.config_file().display());
    script(&hook, &format!("{named}\nexec '{gone}' hook pre-receive"));
    push().fails().says("/old place/git-lfs-host");
    host.admin("doctor").fails().says(&format!("calls {gone}, which is gone")).lacks("not guarded");
    host.admin("hook install game").ok().says("pre-receive: installed");
    read(&hook).says(&named);
    push().ok();

    // The new form finds the program on the PATH.
    write(&hook, read(&hook).replace(bin().to_str().unwrap(), "/gone"));
    push().ok();
    host.admin("hook install game").ok().says("pre-receive: installed").says("post-receive: already in place");

    script(&hook, &format!("echo mine\nexec '{gone}' hook pre-receive"));
    host.admin("hook install game").fails().says(&format!("replace {gone} with"));
    read(&hook).says("echo mine");
}

#[test]
fn the_defaults_of_git_3_break_neither_mirrors_nor_imports_nor_new_repositories() {
    let host = Host::with("");
    host.upload().put(b"a").is(200);
    host.point_to("main", &[b"a"]);
    write(
        host.home.join(".gitconfig"),
        "[safe]\nbareRepository = explicit\n[init]\ndefaultObjectFormat = sha256\ndefaultRefFormat = reftable",
    );
    for _ in 0..2 {
        host.sh("git lfs-sync mirror repos/game.git mirror.git; git-lfs-host repo import copy mirror.git").ok();
    }
    host.open("copy", "download").has(b"a");
    let format = |name: &str, flags: &str| {
        host.admin(&format!("repo create {name} {flags}")).ok();
        host.sh(&format!("git --git-dir repos/{name}.git rev-parse --show-object-format")).ok().out
    };
    assert_eq!([format("old", ""), format("new", "--object-format sha256")], ["sha1\n", "sha256\n"]);
    for name in ["old", "copy"] {
        read(host.home.join(format!("repos/{name}.git/config"))).lacks("reftable");
    }
    host.admin("repo create bad --object-format md5").fails().says("sha256");
}

#[test]
fn doctor_reads_sshds_keys_in_any_case_and_says_if_it_cannot() {
    let host = Host::with("");
    let doctor = |filter: &str| {
        script(host.home.join("bin/sshd"), &format!("PATH=${{PATH#*:}} sshd \"$@\" | {filter}"));
        let mut doctor = host.admin("doctor --sshd-config");
        doctor.arg(host.sshd_config("MaxSessions 2\nAcceptEnv LFS_*"));
        doctor.env("PATH", format!("{}/bin:{}", host.home.display(), search_path())).run()
    };
    doctor(r"sed 's/^./\U&/; s/sessions /Sessions /'").says("more than MaxSessions").says("clients can set");
    doctor("tr ' ' =").says("note  sshd: its settings were not checked").lacks("ok    sshd");
}
