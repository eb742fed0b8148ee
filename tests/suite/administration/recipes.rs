//! The recipes of the manual, as they are written.

use super::*;

#[test]
fn each_recipe_does_what_it_says() {
    let host = Host::with("");
    let sshd = host.sshd("");
    let alice = host.add_user("alice").via(&sshd);
    let [carol, laptop] = ["carol", "new"].map(|name| Person::new(&host, name).via(&sshd));
    let source = host.init("movie.git", &[]);
    for command in ["authorized-keys --install", "repo create art/game"] {
        host.admin(command).ok();
    }
    for (url, content) in [(format!("file://{}", source.display()), b"film"), ("server:art/game".into(), b"game")] {
        alice.start(&url);
        alice.commit("a.bin", content);
        alice.push().ok();
    }
    let follow = |mark: &str| {
        let block = documented("docs/recipes.md", mark)
            .replace("carol.pub", carol.key_file().to_str().unwrap())
            .replace("new.pub", laptop.key_file().to_str().unwrap())
            .replace("SHA256:FINGERPRINT", &fingerprint(&carol))
            .replace("https://forge.example.com/studio/movie.git", source.to_str().unwrap())
            .replace("git@HOST", "server");
        host.sh(&block).env("GIT_CONFIG_GLOBAL", alice.home.join(".gitconfig")).ok()
    };

    follow("carol.pub").says("carol in art/game: write");
    follow("group add").says("alice loses access to game").says("nothing was changed");
    assert_eq!(host.role("alice", "game"), "write");
    host.admin("revoke @all **").ok();
    carol.clone_from("server:art/game").ok();
    carol.git("lfs lock a.bin").ok();
    follow("--key");
    carol.git("fetch").fails().says("Permission denied");
    laptop.clone_from("server:art/game").ok();
    follow("--purge");
    laptop.git("fetch").fails().says("Permission denied");
    alice.git("lfs lock a.bin").ok();

    follow("import art/movie");
    follow("rename art/movie").says("alice loses access to films/movie");
    follow("archive/");
    alice.clone_from("server:archive/movie").ok();
    alice.has("a.bin", b"film");
    alice.commit("a.bin", b"too late");
    alice.push().fails().says("but not write to it");
    follow("repo fork");

    follow("lfs-sync mirror");
    std::fs::remove_dir_all(host.root.join("art/game.git")).unwrap();
    follow("import art/game");
    for repo in ["server:art/game", "server:art/sequel"] {
        alice.clone_from(repo).ok();
        alice.has("a.bin", b"game");
    }
    host.admin("fsck --all").ok();
    follow("repo purge").says("removed for good");
    alice.clone_from("server:art/sequel").fails().says("does not exist");
}
