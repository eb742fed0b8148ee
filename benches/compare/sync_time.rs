//! How long a user waits for git-lfs-sync.

use crate::stage::{CONTENDERS, Client, Network, Stage};
use crate::table::{Goal, row};
use crate::{race, race_without_warm_up};

const SMALL: usize = 16 << 10;
/// The link sets the pace, so these times vary little.
const SLOW_ROUNDS: usize = 3;

pub fn small_files() {
    let stage = Stage::with_files(1000, SMALL);
    let [ours, stock] = race_without_warm_up(SLOW_ROUNDS, |n| stage.first_push(CONTENDERS[n], Network::Slow));
    row("slow link: `git push` of 1,000 files of 16 KiB, fsync on", &ours, "git-lfs", &stock, Goal::Speed(5.0));
    let [ours, stock] = race_without_warm_up(SLOW_ROUNDS, |n| stage.first_download(CONTENDERS[n], Network::Slow));
    row("`fetch` them", &ours, "git-lfs", &stock, Goal::Speed(3.5));
    let [ours, stock] = race_without_warm_up(SLOW_ROUNDS, |n| stage.pull(CONTENDERS[n], Network::Slow));
    row("`git pull` them", &ours, "git-lfs", &stock, Goal::Speed(3.0));
}

pub fn long_link() {
    for (count, files, goal) in [(16, "16 random files of 16 MiB", 1.2), (1, "one random file of 256 MiB", 3.0)] {
        let stage = Stage::with_files(count, (256 << 20) / count);
        let [ours, stock] = race_without_warm_up(SLOW_ROUNDS, |n| stage.first_push(CONTENDERS[n], Network::Long));
        row(&format!("long link: `git push` of {files}"), &ours, "git-lfs", &stock, Goal::Speed(goal));
        let [ours, stock] = race_without_warm_up(SLOW_ROUNDS, |n| stage.first_download(CONTENDERS[n], Network::Long));
        row("`fetch` the same", &ours, "git-lfs", &stock, Goal::Speed(goal));
    }
}

pub fn incompressible_file() {
    let stage = Stage::with_files(1, 256 << 20);
    let [ours, stock] = race(3, |n| stage.first_push(CONTENDERS[n], Network::Loopback));
    row("loopback: `git push` of a new random file of 256 MiB", &ours, "git-lfs", &stock, Goal::Time(1.0));
    let [ours, stock] = race(3, |n| stage.first_download(CONTENDERS[n], Network::Loopback));
    row("`fetch` it", &ours, "git-lfs", &stock, Goal::Time(1.0));
}

/// This uses loopback, where the link's rate cannot hide a cost that grows too fast.
pub fn ten_times_the_files() {
    let stages = [10_000, 1000].map(|count| Stage::with_files(count, SMALL));
    let [many, few] = race_without_warm_up(3, |n| stages[n].first_push(Client::Sync, Network::Loopback));
    row("loopback: `git push` of 10,000 files of 16 KiB", &many, "1,000", &few, Goal::Time(12.0));
    let [many, few] = race_without_warm_up(3, |n| stages[n].first_download(Client::Sync, Network::Loopback));
    row("`fetch` them", &many, "1,000", &few, Goal::Time(12.0));
}
