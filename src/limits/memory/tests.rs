use std::num::NonZeroU64;

use proptest::prelude::*;

use super::*;
use crate::limits::settings::Per;
use crate::limits::{Holder, Limits, Shortfall, WorstCase};

const KEY: Uuid = Uuid::from_u128(1);
const ORGANIZATION: Uuid = Uuid::from_u128(2);

fn budget(nanos: u64, per: Option<Per>) -> Budget {
    Budget {
        usd: Money::from_nanos(nanos),
        period: Period::Total,
        models: None,
        per,
        mode: Mode::Hard,
    }
}

fn meters_with(subjects: &[(Uuid, &[Budget])]) -> MemoryMeters {
    let meters = MemoryMeters::default();
    for (subject, budgets) in subjects {
        meters.open_tallies(*subject, budgets, Moment(0));
        meters.finish_seeding(*subject);
    }
    meters
}

fn settle(meters: &MemoryMeters, holds: Holds, user: &str, cost: u64, now: Moment) {
    let settlement = Settlement {
        key: KEY,
        organization: ORGANIZATION,
        names: ModelNames {
            qualified: "p/m",
            aliases: None,
        },
        user,
        tokens: 0,
        cost: Money::from_nanos(cost),
    };
    meters.settle(holds, &settlement, now);
}

fn costing(fixed: u64, cap: Option<u64>) -> Option<WorstCase> {
    Some(WorstCase {
        fixed: Money::from_nanos(fixed),
        least_fixed: Money::ZERO,
        per_million_output: Money::from_nanos(1_000_000),
        cap,
        highest_cap: 128_000,
    })
}

#[derive(Clone, Debug)]
enum Step {
    Begin {
        fixed: u64,
        cap: Option<u64>,
    },
    /// Ends an open request, which has cost this many hundredths of its worst case.
    End {
        which: usize,
        percent: u64,
    },
    Wait {
        seconds: i64,
    },
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        3 => (1..500u64, prop::option::of(0..3000u64)).prop_map(|(fixed, cap)| Step::Begin { fixed, cap }),
        2 => (0..8usize, 0..=100u64).prop_map(|(which, percent)| Step::End { which, percent }),
        1 => (0..50i64).prop_map(|seconds| Step::Wait { seconds }),
    ]
}

proptest! {
    #![proptest_config(crate::testing::seeded(200))]

    #[test]
    fn no_limit_is_ever_passed_and_nothing_stays_reserved(
        steps in prop::collection::vec(step(), 0..150),
        amounts in [1000..30_000u64, 1000..30_000u64, 1000..30_000u64],
        (per_minute, concurrent, credits) in (1..12u64, 1..6u64, 0..40u64),
    ) {
        let own = [budget(amounts[0], None), budget(amounts[1], None)];
        let shared = [budget(amounts[2], None)];
        let meters = meters_with(&[(KEY, &own), (ORGANIZATION, &shared)]);
        let limits = Limits {
            requests_per_minute: NonZeroU64::new(per_minute),
            max_concurrent: NonZeroU64::new(concurrent),
            ..Limits::default()
        };
        let credits = Credits { amount: credits, set_at: Moment(0), refill: None };
        let (amount, mut now) = (*amounts.iter().min().unwrap(), Moment(0));
        let (mut open, mut starts, mut spent) = (Vec::<(Holds, u64)>::new(), Vec::<Moment>::new(), 0);

        for step in steps {
            match step {
                Step::Begin { fixed, cap } => {
                    let mut claim = Claim { worst_case: costing(fixed, cap), ..Claim::default() };
                    claim.ask_within(Holder::Key, KEY, &limits, 0);
                    claim.ask(Holder::Key, KEY, Meter::Credits { credits, cost: 1 });
                    own.iter().for_each(|budget| claim.ask(Holder::Key, KEY, Meter::Budget(budget)));
                    claim.ask(Holder::Organization, ORGANIZATION, Meter::Budget(&shared[0]));

                    let reserved: u64 = open.iter().map(|(_, worst)| worst).sum();
                    let fits = starts.iter().filter(|at| now.0 - at.0 < Moment::MINUTE).count() < per_minute as usize
                        && open.len() < concurrent as usize
                        && starts.len() < credits.amount as usize
                        && spent + reserved + fixed + cap.unwrap_or(256).min(256) <= amount;
                    let grant = meters.decide(&claim, now).grant;
                    prop_assert_eq!(grant.is_some(), fits);
                    if let Some((holds, fit)) = grant {
                        let worst = fixed + fit.lowered_cap.or(cap).unwrap();
                        prop_assert_eq!(fit.cost.nanos(), worst);
                        prop_assert!(spent + reserved + worst <= amount);
                        open.push((holds, worst));
                        starts.push(now);
                    }
                }
                Step::End { which, percent } if !open.is_empty() => {
                    let (holds, worst) = open.remove(which % open.len());
                    spent += worst * percent / 100;
                    settle(&meters, holds, "", worst * percent / 100, now);
                }
                Step::End { .. } => {}
                Step::Wait { seconds } => now.0 += seconds * 1_000_000,
            }
        }
        open.into_iter().for_each(|(holds, _)| settle(&meters, holds, "", 0, now));
        for (subject, budget) in [(KEY, &own[0]), (ORGANIZATION, &shared[0])] {
            let state = meters.budget_state(subject, budget, now).unwrap();
            prop_assert_eq!((state.spent.nanos(), state.reserved), (spent, Money::ZERO));
        }
        prop_assert_eq!(meters.credits_left(KEY, &credits, now), credits.amount - starts.len() as u64);
    }

    #[test]
    fn no_span_holds_more_than_the_limit_and_a_promised_time_is_kept(
        gaps in prop::collection::vec(0..3_000_000i64, 0..300),
        limit in 1..60u64,
    ) {
        let meters = MemoryMeters::default();
        let mut claim = Claim::default();
        let limits = Limits { requests_per_minute: NonZeroU64::new(limit), ..Limits::default() };
        claim.ask_within(Holder::Key, KEY, &limits, 0);
        let (mut now, mut admitted) = (Moment(0), Vec::new());
        for gap in gaps {
            now.0 += gap;
            if let Some(Shortfall::Until(at)) = meters.decide(&claim, now).readings[0].shortfall {
                prop_assert!(at > now && at.0 - now.0 <= Moment::MINUTE);
                now = at;
                prop_assert!(meters.decide(&claim, now).grant.is_some());
            }
            admitted.push(now.0);
        }
        let mut runs = admitted.windows(limit as usize + 1);
        prop_assert!(runs.all(|run| run[limit as usize] - run[0] >= Moment::MINUTE));
    }
}

#[test]
fn past_ten_thousand_users_they_share_one_budget() {
    let each = [budget(10, Some(Per::User))];
    let meters = meters_with(&[(KEY, &each)]);
    let spend_all = |user: &str| {
        let mut claim = Claim {
            user,
            worst_case: costing(10, Some(0)),
            ..Claim::default()
        };
        claim.ask(Holder::Key, KEY, Meter::Budget(&each[0]));
        let grant = meters.decide(&claim, Moment(0)).grant;
        grant
            .map(|(holds, _)| settle(&meters, holds, user, 10, Moment(0)))
            .is_some()
    };
    assert!((0..=10_000).all(|user| spend_all(&user.to_string())));
    assert!(!spend_all("one more"));
}
