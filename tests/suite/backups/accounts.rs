//! Owners and full disks. These tests need root, and so are in a module of that name.

mod as_root {
    use std::os::unix::process::CommandExt;

    use super::super::*;

    const OWNER: u32 = 60_001;

    fn owners_and_modes(host: &Host, directory: &str) -> String {
        let listing =
            format!("cd {directory}; find . -path ./.git-lfs-host -prune -o -printf '%U:%G %m %y\\n' | sort -u");
        host.sh(&listing).ok().out
    }

    #[test]
    fn root_gives_everything_back_to_its_owner_and_leaves_the_backup_to_the_serving_account() {
        let host = in_use(Host::with(""));
        let script = format!(
            "git init -q --bare --shared=0660 repos/team/shared.git; mkdir bin; cp {}/git-lfs-host bin; chmod -R a+rX bin .config .
            echo secret >secret; chmod 600 secret; ln -s ~/secret repos/game.git/hooks/leak
            chown -hR {OWNER}:{OWNER} repos; chown -R 60002:60003 repos/team; chmod 2775 repos/team",
            bin().display()
        );
        host.sh(&script).ok();
        host.wire_to("team/shared").put(b"shared").is(200);
        host.back_up();
        assert!(contents(&host.backup_dir()).iter().all(|(_, bytes)| bytes != b"secret\n"));
        assert!(owners_and_modes(&host, "../backup").lines().all(|line| line.starts_with("60001:60001")));
        host.sh("exec bin/git-lfs-host backup ../backup game --keep 0s").uid(OWNER).gid(OWNER).ok();

        let before = ["repos/game.git", "repos/team"].map(|directory| owners_and_modes(&host, directory));
        host.sh("rm -r repos; umask 077; git-lfs-host restore ../backup").ok();
        assert_eq!(["repos/game.git", "repos/team"].map(|directory| owners_and_modes(&host, directory)), before);
        assert_eq!(host.sh("stat -c %u repos").ok().out, "60001\n");

        // On this machine, another account serves the repositories.
        host.sh("rm -r repos; mkdir repos; chown 60004:60004 repos; git-lfs-host restore ../backup").ok();
        assert_eq!(owners_and_modes(&host, "repos/game.git"), before[0].replace("60001", "60004"));
        assert_eq!(owners_and_modes(&host, "repos/team"), before[1]);
    }

    #[test]
    fn the_serving_account_can_still_delete_after_root_has_run_maintain_in_a_root_of_another_group() {
        let host = in_use(Host::with(""));
        let copy = format!("mkdir bin; cp {}/git-lfs-host bin; chmod -R a+rX bin .config .", bin().display());
        host.sh(&format!("{copy}; chown -R {OWNER}:0 repos; git-lfs-host maintain")).ok();
        host.sh("exec bin/git-lfs-host repo delete game").uid(OWNER).gid(OWNER).ok();
    }

    #[test]
    fn a_full_backup_disk_loses_nothing_and_a_full_host_can_still_be_backed_up() {
        let host = in_use(Host::with("[storage]\nminFree = 0"));
        host.upload().put(&bytes(1, 3 << 20)).is(200);
        let large = host.object_file(&bytes(1, 3 << 20));
        let script = format!(
            r#"mkdir disk; mount -t tmpfs -o size=2m none disk; mv {0} large
            git-lfs-host backup disk; mv large {0}
            git-lfs-host backup disk && exit 1
            git-lfs-host backup disk --verify; git-lfs-host backup disk --prune --keep 0s
            mount -o remount,size=8m disk
            mv repos before; mkdir repos; mount -t tmpfs -o size=4m none repos; cp -a before/. repos; cat /dev/zero >repos/filler || true
            TMPDIR=$PWD/repos git-lfs-host backup disk
            mount -o remount,ro disk; git-lfs-host backup disk --verify; umount repos; git-lfs-host restore disk
            umount disk; git-lfs-host backup disk && exit 1; true"#,
            large.display()
        );
        let ran = wrapped(&["unshare", "--mount"], &host.sh(&script)).ok();
        ran.says("cannot write in the backup").says("No space left").says("checked 1 snapshot and 2 objects, 0 faults");
        ran.says("checked 2 snapshots and 3 objects, 0 faults")
            .says("game: checked 3 objects")
            .says("is its disk mounted?");
    }
}
