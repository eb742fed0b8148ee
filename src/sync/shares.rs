//! Dividing transfers among sessions, so that all end at about the same time.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

use super::pool::SSH_WINDOW;
use super::transfer::Transfer;

/// An object in ranges leaves the link idle for about three round trips, as it begins and ends.
const COST_OF_SPLITTING: u64 = 3 * SSH_WINDOW;
pub const MIN_SIZE_TO_SPLIT: u64 = 4 * SSH_WINDOW;

/// The signatures of several such objects at once would take too much memory.
const SIZE_TO_ALWAYS_SPLIT: u64 = 512 << 20;

/// Which session gets which items. Both lists keep the order of the items.
pub struct Division<'a, T> {
    /// These go first, one after the other, each in ranges over all sessions.
    pub split: Vec<&'a T>,
    /// The rest, for one session each.
    pub shares: Vec<Vec<&'a T>>,
}

/// No item goes before an earlier one that is its base.
pub fn divide<'a, T>(
    items: &[&'a T],
    transfer_of: impl Fn(&T) -> &Transfer,
    sessions: usize,
    has_ranges: bool,
) -> Division<'a, T> {
    let sizes = items.iter().map(|item| transfer_of(item).left()).collect();
    let smallest_to_split = smallest_to_split(sizes, sessions as u64).unwrap_or(u64::MAX).min(SIZE_TO_ALWAYS_SPLIT);

    // A chain is a run of versions, each of which is the base of a later one.
    let (mut split, mut whole, mut chain_of, mut chain_sizes) = (Vec::new(), Vec::new(), HashMap::new(), Vec::new());
    for &item in items {
        let transfer = transfer_of(item);
        let chain = transfer.base.and_then(|base| chain_of.get(&base).copied());
        if chain.is_none() && has_ranges && sessions > 1 && transfer.left() >= smallest_to_split {
            split.push(item);
            continue;
        }
        let chain = chain.unwrap_or(chain_sizes.len());
        chain_sizes.resize(chain_sizes.len().max(chain + 1), 0_u64);
        chain_sizes[chain] = chain_sizes[chain].saturating_add(transfer.left());
        chain_of.insert(transfer.object, chain);
        whole.push((item, chain));
    }

    let share_of_chain = balance(&chain_sizes, sessions);
    let mut shares = vec![Vec::new(); HashSet::<&usize>::from_iter(&share_of_chain).len()];
    whole.into_iter().for_each(|(item, chain)| shares[share_of_chain[chain]].push(item));
    Division { split, shares }
}

/// Splits as many of the largest objects as gives the shortest time, counted in the bytes that one session moves in it.
fn smallest_to_split(mut sizes: Vec<u64>, sessions: u64) -> Option<u64> {
    sizes.sort_unstable_by_key(|&size| Reverse(size));
    let mut whole: u128 = sizes.iter().map(|&size| u128::from(size)).sum();
    let (mut spent, mut best) = (0, (u128::MAX, 0_usize));
    for count in 0..=sizes.partition_point(|&size| size >= MIN_SIZE_TO_SPLIT) {
        let largest = u128::from(sizes.get(count).copied().unwrap_or(0));
        best = best.min((spent + largest.max(whole / u128::from(sessions)), count));
        spent += u128::from(COST_OF_SPLITTING) + largest / u128::from(sessions);
        whole -= largest;
    }
    Some(sizes[best.1.checked_sub(1)?])
}

/// Gives each size to the share that has least, largest first. What fits into one window needs no second share.
fn balance(sizes: &[u64], sessions: usize) -> Vec<usize> {
    let windows = sizes.iter().copied().fold(0, u64::saturating_add) / SSH_WINDOW;
    let mut loads = vec![0_u64; windows.clamp(1, sessions as u64) as usize];
    let (mut order, mut shares) = (Vec::from_iter(0..sizes.len()), vec![0; sizes.len()]);
    order.sort_by_key(|&index| Reverse(sizes[index]));
    for index in order {
        let least = (0..loads.len()).min_by_key(|&share| loads[share]).unwrap_or(0);
        loads[least] = loads[least].saturating_add(sizes[index]);
        shares[index] = least;
    }
    shares
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::object::{Object, Oid};

    fn object(number: usize, size: u64) -> Object {
        Object { oid: Oid([number as u8; 32]), size }
    }

    /// The MiB of each split object, and of each share.
    fn mib(sizes: &[u64], has_ranges: bool) -> (Vec<u64>, Vec<u64>) {
        let new = |(number, size): (usize, &u64)| Transfer::new(object(number, size << 20), String::new(), None);
        let transfers = Vec::from_iter(sizes.iter().enumerate().map(new));
        let Division { split, shares } = divide(&Vec::from_iter(&transfers), |transfer| transfer, 8, has_ranges);
        let sum = |share: &[&Transfer]| share.iter().map(|transfer| transfer.left() >> 20).sum();
        (split.chunks(1).map(sum).collect(), shares.iter().map(|share| sum(share)).collect())
    }

    #[test]
    fn an_object_is_split_only_if_the_others_would_wait_for_it() {
        assert_eq!(mib(&[16; 16], true), (vec![], vec![32; 8]));
        assert_eq!(mib(&[600; 8], true), (vec![600; 8], vec![]));
        assert_eq!(mib(&[256], true), (vec![256], vec![]));
        assert_eq!(mib(&[4, 500, 4, 300], true), (vec![500, 300], vec![4, 4]));
        assert_eq!(mib(&[4, 500, 4, 300], false), (vec![], vec![500, 300, 4, 4]));
        assert_eq!(mib(&[1, 1, 1], true), (vec![], vec![3]));
    }

    #[test]
    fn each_transfer_goes_once_and_never_before_its_base() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let mut transfers: Vec<Transfer> = Vec::new();
            for number in 0..rng.usize(..30) {
                let base = rng.choice(&transfers).map(|earlier| earlier.object).filter(|_| rng.bool());
                let size = rng.u64(..).unbounded_shr(rng.choice([1, 34, 38, 42, 64]).unwrap());
                transfers.push(Transfer::new(object(number, size), String::new(), base));
            }
            let sessions = rng.usize(1..10);
            let Division { split, shares } = divide(&Vec::from_iter(&transfers), |each| each, sessions, rng.bool());
            assert!(shares.len() <= sessions);
            let mut all = HashSet::new();
            for share in shares.iter().chain([&Vec::new()]) {
                let mut sent = HashSet::new();
                for transfer in split.iter().chain(share) {
                    assert!(transfer.base.is_none_or(|base| sent.contains(&base)) && sent.insert(transfer.object));
                }
                all.extend(sent);
            }
            assert_eq!([all.len(), split.len() + shares.concat().len()], [transfers.len(); 2]);
        }
    }
}
