//! The order in which a request tries equals, so that they share the load by weight.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use sha2::{Digest, Sha256};

/// Counts the requests that a group of equals has been given.
#[derive(Default)]
pub struct Turn(AtomicU64);

impl Turn {
    pub fn advance(&self) {
        self.0.fetch_add(1, Relaxed);
    }
}

/// Stands for a text, and is the same on every node and after a restart.
#[derive(Clone, Copy)]
pub struct Fingerprint(u64);

impl Fingerprint {
    pub fn of(text: impl AsRef<[u8]>) -> Self {
        let digest: [u8; 32] = Sha256::digest(text).into();
        Self(u64::from_le_bytes(digest.as_chunks().0[0]))
    }
}

#[derive(Clone, Copy)]
pub struct Share {
    pub id: Fingerprint,
    pub weight: u32,
    pub in_flight: u32,
}

/// Puts the best first. One `conversation` always gets one order, whatever the load.
pub fn order<T>(
    equals: &mut Vec<T>,
    turn: &Turn,
    conversation: Option<Fingerprint>,
    share: impl Fn(&T) -> Share,
) {
    if equals.len() < 2 {
        return;
    }
    let turn = turn.0.load(Relaxed);
    // Read once, since the load changes meanwhile.
    let mut ranked: Vec<_> = (equals.drain(..)).map(|it| (share(&it), it)).collect();
    let load = |share: &Share| match conversation {
        Some(_) => 0.0,
        None => f64::from(share.in_flight) / f64::from(share.weight),
    };
    if conversation.is_none() {
        let least = (ranked.iter().map(|(share, _)| load(share))).fold(f64::INFINITY, f64::min);
        let weight =
            |(share, _): &(Share, T)| u64::from(share.weight) * u64::from(load(share) == least);
        let weights: Vec<_> = ranked.iter().map(weight).collect();
        equals.push(ranked.remove(whose_turn(&weights, turn)).1);
    }
    let seed = conversation.map_or(turn, |conversation| conversation.0);
    ranked.sort_by(|(a, _), (b, _)| {
        (load(a).total_cmp(&load(b))).then(distance(seed, a).total_cmp(&distance(seed, b)))
    });
    equals.extend(ranked.into_iter().map(|(_, it)| it));
}

/// Each gets exactly its weight in every round, and its turns are spread over the round.
fn whose_turn(weights: &[u64], turn: u64) -> usize {
    fn gcd(a: u64, b: u64) -> u64 {
        if b == 0 { a } else { gcd(b, a % b) }
    }
    let round: u64 = weights.iter().sum();
    let golden = (round as f64 * 0.382).ceil() as u64;
    let stride = (golden..).find(|&stride| gcd(stride, round) == 1);
    let mut slot = (turn % round) * stride.unwrap_or(1) % round;
    let owns_the_slot = |&weight: &u64| {
        let is_owner = slot < weight;
        slot = slot.saturating_sub(weight);
        is_owner
    };
    weights.iter().position(owns_the_slot).unwrap_or_default()
}

/// Rendezvous hashing: when one of the equals leaves, only its own conversations move.
fn distance(seed: u64, share: &Share) -> f64 {
    // SplitMix64's finisher.
    let mut bits = seed ^ share.id.0;
    bits = (bits ^ bits >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    bits = (bits ^ bits >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
    let uniform = ((bits ^ bits >> 31) as f64 + 1.0) / (u64::MAX as f64);
    -uniform.ln() / f64::from(share.weight)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn first(weights: &[u32], turn: &Turn, conversation: Option<Fingerprint>) -> usize {
        let mut equals = (0..weights.len()).collect();
        order(&mut equals, turn, conversation, |&index| Share {
            id: Fingerprint::of(index.to_string()),
            weight: weights[index],
            in_flight: 0,
        });
        equals[0]
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(64))]

        #[test]
        fn each_round_gives_each_its_weight(weights in prop::collection::vec(1..20_u32, 1..6), start: u32) {
            let (turn, mut counts) = (Turn(u64::from(start).into()), vec![0; weights.len()]);
            for _ in 0..weights.iter().sum() {
                counts[first(&weights, &turn, None)] += 1;
                turn.advance();
            }
            prop_assert_eq!(counts, weights);
        }
    }

    #[test]
    fn conversations_spread_by_weight_and_stay_put_when_another_target_leaves() {
        let (turn, mut counts) = (Turn::default(), [0_u32; 3]);
        for user in 0..5000 {
            let conversation = Some(Fingerprint::of(user.to_string()));
            let chosen = first(&[3, 1, 1], &turn, conversation);
            counts[chosen] += 1;
            assert!(chosen == 2 || chosen == first(&[3, 1], &turn, conversation));
        }
        assert!(
            counts[0].abs_diff(3000) < 150 && counts[1].abs_diff(1000) < 100,
            "{counts:?}"
        );
    }
}
