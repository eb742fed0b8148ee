//! When more sessions are used, and that all else holds for them. What they gain in time is for the benchmark.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::Stdio;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process, kill_process_group};

use super::*;

const MIB: usize = 1 << 20;
const SIZE: usize = 64 * MIB;

/// So long that even a busy machine is faster than one session.
const FAR: Speed = Speed { round_trip: Duration::from_millis(400), mbit: 1000 };

/// Keeps what each session of git-lfs-transfer has carried, under its process id. With `~/old`, it hides the ranges.
const RECORDER: &str = r#"#!/bin/bash
case $SSH_ORIGINAL_COMMAND in git-lfs-transfer*) ;; *) eval "exec $SSH_ORIGINAL_COMMAND";; esac
advertise() { if test -e ~/old; then dd bs=1 count=77; dd bs=1 count=30 of=/dev/null; fi; }
exec 2>/dev/null < <(tee -a ~/sessions/$$) > >(advertise; exec tee -a ~/sessions/$$)
eval "exec $SSH_ORIGINAL_COMMAND""#;

struct Far {
    scene: Scene,
    link: Link,
}

impl Far {
    fn on(host: Host, sshd_config: &str) -> Self {
        Self::at(FAR, host, sshd_config)
    }

    fn at(speed: Speed, host: Host, sshd_config: &str) -> Self {
        write(host.home.join("recorder"), RECORDER);
        chmod(host.home.join("recorder"), 0o755);
        fs::create_dir(host.home.join("sessions")).unwrap();
        let scene = Scene::on(host, &format!("ForceCommand exec ~/recorder\n{sshd_config}"));
        Self { link: Link::to(scene.relay.port, speed), scene }
    }

    /// Pushes the commits without their objects, and returns alice and bob, who has pulled them.
    fn commit(&self, contents: &[Vec<u8>]) -> [Person; 2] {
        let alice = self.scene.alice.clone().via_port(self.scene.relay.port);
        contents
            .iter()
            .enumerate()
            .for_each(|(index, content)| write(alice.work.join(format!("{index}.bin")), content));
        alice.commit("README", b"");
        alice.git("push -q --no-verify -u origin HEAD").ok();
        let mut bob = alice.clone();
        bob.work = alice.home.join("second");
        if !bob.work.exists() {
            fs::create_dir(&bob.work).unwrap();
            bob.clone_from(URL).env("GIT_LFS_SKIP_SMUDGE", "1").ok();
        }
        bob.git("pull -q").env("GIT_LFS_SKIP_SMUDGE", "1").ok();
        [alice.via_port(self.link.port), bob]
    }

    fn session_files(&self) -> Vec<std::path::PathBuf> {
        files(self.scene.host.home.join("sessions"))
    }

    /// The traffic, and how many sessions have carried more than a MiB.
    fn watch<T>(&self, work: impl FnOnce() -> T) -> (Traffic, usize) {
        self.session_files().iter().for_each(|file| fs::remove_file(file).unwrap());
        let traffic = self.scene.relay.during(work);
        (traffic, self.session_files().iter().filter(|file| file.metadata().unwrap().len() > MIB as u64).count())
    }

    fn wait_for_bytes(&self, bytes: usize) {
        let carried = || self.session_files().iter().map(|file| file.metadata().unwrap().len()).sum::<u64>();
        wait_until("enough has been carried", || carried() >= bytes as u64);
    }
}

fn both_ways([alice, bob]: &[Person; 2]) -> [Command; 2] {
    [alice.sync("push --all"), bob.sync("fetch")]
}

fn one_object_is_spread_and_keeps_its_delta_and_its_compression(host: Host) {
    host.configure_more("[host]\naudit = ~/audit.jsonl\n[quota \"game\"]\nsize = 200m");
    let far = Far::on(host, "");
    let first = bytes(1, SIZE);
    let half_compressible = bytes(2, SIZE).iter().map(|byte| byte % 16).collect::<Vec<_>>();
    let second = [&half_compressible[..], &edited(3, &first)].concat();
    for (content, most_bytes) in [(first, SIZE * 11 / 10), (second, SIZE * 7 / 10)] {
        let people = far.commit(&[content]);
        for mut command in both_ways(&people) {
            let (traffic, busy_sessions) = far.watch(|| _ = command.ok().lacks("git-lfs-sync:"));
            assert!(busy_sessions >= 6 && far.session_files().len() <= 9, "{busy_sessions} sessions");
            assert!(traffic.connections == 1 && traffic.bytes < most_bytes, "{} bytes", traffic.bytes);
        }
        assert_eq!(people[1].oids(), people[0].oids());
    }
    assert_eq!(far.scene.host.audit().len(), 2);
    assert!(files(far.scene.host.repo.join("lfs/host/partial")).is_empty());
}

#[test]
fn on_disk_one_object_is_spread_and_keeps_its_delta_and_its_compression() {
    one_object_is_spread_and_keeps_its_delta_and_its_compression(Host::with(""));
}

#[test]
fn on_s3_one_object_is_spread_and_keeps_its_delta_and_its_compression() {
    one_object_is_spread_and_keeps_its_delta_and_its_compression(Host::on_s3(""));
}

#[test]
fn a_server_without_ranges_gets_whole_objects_in_several_sessions() {
    let far = Far::on(Host::new(), "");
    write(far.scene.host.home.join("old"), "");
    let sizes = [vec![9 * MIB; 7], vec![20_000; 50]].concat();
    let people = far.commit(&Vec::from_iter((0..).zip(sizes).map(|(seed, size)| bytes(seed, size))));
    for mut command in both_ways(&people) {
        let (traffic, busy_sessions) = far.watch(|| command.ok());
        assert!(traffic.connections == 1 && busy_sessions >= 3, "{busy_sessions} sessions");
        for word in ["put-range", "ranges=", "length="] {
            assert_eq!(far.scene.host.command("grep").args(["-rq", word, "sessions"]).run().code, Some(1), "{word}");
        }
    }
    assert_eq!(people[1].oids(), people[0].oids());
}

#[test]
fn a_slow_link_a_small_transfer_and_a_user_who_says_so_get_one_session() {
    let slow = Speed { mbit: 50, ..Speed::SLOW };
    let cases = [(slow, 26 * MIB, "9"), (FAR, 12 * MIB, "9"), (FAR, 32 * MIB, "1")];
    in_parallel(cases.len(), |index| {
        let (speed, size, sessions) = cases[index];
        let far = Far::at(speed, Host::new(), "");
        let people = far.commit(&[bytes(1, size)]);
        people[0].git(&format!("config --global lfs-sync.sessions {sessions}")).ok();
        for mut command in both_ways(&people) {
            assert_eq!((far.watch(|| command.ok()).0.connections, far.session_files().len()), (1, 1), "case {index}");
        }
    });
}

#[test]
fn a_server_that_allows_fewer_sessions_gets_fewer_and_no_second_login() {
    in_parallel(2, |index| {
        let most = [2, 4][index];
        let far = Far::on(Host::new(), &format!("MaxSessions {most}"));
        let people = far.commit(&[bytes(1, 48 * MIB)]);
        for mut command in both_ways(&people) {
            let (traffic, _) = far.watch(|| _ = command.ok().lacks("git-lfs-sync:"));
            assert_eq!((traffic.connections, far.session_files().len()), (1, most));
        }
        assert_eq!(people[1].oids(), people[0].oids());
    });
}

#[test]
fn ranges_that_cannot_reach_their_put_cost_only_time() {
    let far = Far::on(Host::new(), "");
    // Each session has another user here, as it might have another host behind a load balancer.
    write(
        far.scene.host.home.join("recorder"),
        RECORDER.replace("advertise()", "export LFS_HOST_USER=u$$; advertise()"),
    );
    let [alice, _] = far.commit(&[bytes(1, 48 * MIB)]);
    assert_eq!(far.watch(|| _ = alice.sync("push --all").ok().lacks("git-lfs-sync:")).0.connections, 1);
    far.scene.host.command("grep").args(["-rq", "no put is waiting", "sessions"]).ok();
    assert_eq!(oids_in(&far.scene.host.repo), alice.oids());
}

#[test]
fn a_spread_object_that_is_corrupt_is_refused_by_either_side() {
    let far = Far::on(Host::new(), "");
    let (content, mut corrupt) = (bytes(1, SIZE), bytes(1, SIZE));
    corrupt[SIZE * 2 / 3] ^= 1;
    let [alice, bob] = far.commit(std::slice::from_ref(&content));
    write(alice.work.join(".git/lfs").join(object_path(&content)), &corrupt);
    assert!(far.watch(|| _ = alice.sync("push --all").fails().says("another hash")).1 >= 6);
    assert!(far.scene.host.objects().is_empty());
    far.scene.host.plant(&object_path(&content), &corrupt);
    assert!(far.watch(|| _ = bob.sync("fetch").fails().says("another hash")).1 >= 6);
    assert!(bob.oids().is_empty());
}

#[test]
fn a_write_that_fails_on_the_server_ends_one_spread_upload_and_the_next_gets_new_sessions() {
    let far = Far::on(Host::new(), "");
    let recorder = far.scene.host.home.join("recorder");
    write(&recorder, RECORDER.replace("\neval", "\ntrap '' XFSZ; ulimit -f 45000\neval"));
    let [alice, _] = far.commit(&[bytes(1, 120 * MIB), bytes(2, SIZE)]);
    let (traffic, busy_sessions) =
        far.watch(|| _ = alice.sync("push --all").fails().says("0.bin: ").says("1.bin: ").says("too large"));
    assert!(traffic.connections == 1 && busy_sessions >= 12, "{busy_sessions} sessions");
    assert!(far.scene.host.objects().is_empty());
    write(&recorder, RECORDER);
    alice.via_port(far.scene.relay.port).sync("push --all").ok();
    assert_eq!(oids_in(&far.scene.host.repo).len(), 2);
}

#[test]
fn a_mirror_spreads_over_one_login() {
    let far = Far::on(Host::new(), "");
    let content = bytes(1, SIZE);
    far.scene.host.upload().put(&content).is(200);
    let [alice, _] = far.commit(&[content]);
    let (traffic, busy_sessions) = far.watch(|| alice.sync(&format!("mirror {URL} ../copy")).ok());
    // The other login is git's.
    assert!(traffic.connections == 2 && busy_sessions >= 6, "{} logins", traffic.connections);
    assert_eq!(oids_in(&alice.home.join("copy")), alice.oids());
}

#[test]
fn without_a_shared_login_more_are_made_only_if_they_need_no_prompt() {
    in_parallel(2, |needs_prompt| {
        let far = Far::on(Host::new(), "");
        let content = bytes(1, 110 * MIB);
        far.scene.host.upload().put(&content).is(200);
        let [_, bob] = far.commit(&[content]);
        bob.git("config lfs.ssh.automultiplex false").ok();
        if needs_prompt == 1 {
            bob.command("ssh-keygen").args(["-p", "-N", "secret", "-f"]).arg(bob.home.join("key")).ok();
            write(bob.home.join("ssh_config"), read(bob.home.join("ssh_config")).replace("BatchMode yes\n", ""));
        }
        script(bob.home.join("ask"), "echo asked >>~/prompts; echo secret");
        write(bob.home.join("prompts"), "");
        let mut fetch = bob.sync("fetch");
        fetch.env("SSH_ASKPASS", bob.home.join("ask")).env("SSH_ASKPASS_REQUIRE", "force");
        let (traffic, busy_sessions) = far.watch(|| fetch.ok());
        assert_eq!(read(bob.home.join("prompts")).lines().count(), needs_prompt);
        assert_eq!((traffic.connections, busy_sessions > 1), [(9, true), (2, false)][needs_prompt]);
        assert_eq!(bob.oids().len(), 1);
    });
}

fn a_spread_object_survives_a_cut_and_kills_on_either_side(host: Host) {
    const LARGE: usize = 200 * MIB;
    host.configure_more("[locks]\nstale = refuse\n[quota \"game\"]\nsize = 201m");
    let far = Far::on(host, "");
    let people = far.commit(&[bytes(1, LARGE)]);
    for mut command in both_ways(&people) {
        command.stdout(Stdio::null()).stderr(Stdio::null()).process_group(0);
        let mut suffer = || {
            let mut client = command.spawn().unwrap();
            far.wait_for_bytes(115 * MIB);
            let pid = |file: &Path| Pid::from_raw(file.file_name()?.to_str()?.parse().ok()?);
            let newest =
                far.session_files().into_iter().max_by_key(|file| file.metadata().unwrap().modified().unwrap());
            kill_process(pid(&newest.unwrap()).unwrap(), Signal::KILL).unwrap();
            far.wait_for_bytes(190 * MIB);
            kill_process_group(Pid::from_child(&client), Signal::KILL).unwrap();
            client.wait().unwrap();
            assert!(people[1].oids().is_empty());
            command.stderr(Stdio::piped()).ok();
        };
        let (traffic, _) = far.watch(|| far.link.bytes_with_cut(45 * MIB, &mut suffer));
        // Each loses what is under way, which is at most a window and a pipe for each session.
        assert!(traffic.connections >= 3 && traffic.bytes < LARGE + 100 * MIB, "{} bytes", traffic.bytes);
    }
    assert_eq!(people[1].oids(), people[0].oids());
}

#[test]
fn on_disk_a_spread_object_survives_a_cut_and_kills_on_either_side() {
    a_spread_object_survives_a_cut_and_kills_on_either_side(Host::with(""));
}

#[test]
fn on_s3_a_spread_object_survives_a_cut_and_kills_on_either_side() {
    a_spread_object_survives_a_cut_and_kills_on_either_side(Host::on_s3(""));
}

#[test]
fn a_download_in_ranges_earns_its_receipt_only_at_the_end() {
    let far = Far::on(Host::with("[locks]\nstale = refuse"), "");
    let content = bytes(1, SIZE);
    far.scene.host.upload_as("carol").put(&content).is(200);
    let [_, bob] = far.commit(&[content]);
    let lock = || far.scene.host.upload().ask(&["lock", "path=0.bin", "refname=refs/heads/main"]);
    let mut client = bob.sync("fetch").stdout(Stdio::null()).stderr(Stdio::null()).process_group(0).spawn().unwrap();
    far.wait_for_bytes(SIZE * 3 / 4);
    kill_process_group(Pid::from_child(&client), Signal::KILL).unwrap();
    client.wait().unwrap();
    lock().is(400).says("not downloaded");
    fs::remove_dir_all(bob.work.join(".git/lfs/incomplete")).unwrap();
    assert!(far.watch(|| bob.sync("fetch").ok()).1 >= 6);
    lock().is(201);
}
