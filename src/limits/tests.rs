//! The meters' promises. With `TEST_REDIS_URL` set, they are held against Redis, and not memory.

use std::num::NonZeroU64;
use std::sync::LazyLock;
use std::time::Duration;

use proptest::prelude::*;
use tokio::runtime::Runtime;
use uuid::Uuid;

use super::settings::{Interval, Per};
use super::*;
use crate::types::ModelNames;
use crate::types::Money;
use crate::types::UnixMicros;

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

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

struct Node {
    own: MemoryLimiter,
    redis: Option<RedisLimiter>,
    subjects: Vec<LimitSubject>,
}

fn meters_with(subjects: &[(Uuid, &[Budget])]) -> Node {
    Node::new(std::env::var("TEST_REDIS_URL").ok(), subjects)
}

impl Node {
    fn new(redis_url: Option<String>, subjects: &[(Uuid, &[Budget])]) -> Self {
        let own = MemoryLimiter::default();
        let subject = |&(id, budgets): &(Uuid, &[Budget])| {
            own.open_budgets(id, budgets, UnixMicros(0));
            own.finish_seeding(id);
            let credits = Some(Credits {
                amount: 0,
                set_at: UnixMicros(-1),
                refill: None,
            });
            LimitSubject {
                level: Level::Key,
                id,
                budgets: budgets.into(),
                credits,
            }
        };
        let subjects = Vec::from_iter(subjects.iter().map(subject));
        let join = async |url: String| {
            let (timeout, lease) = (Duration::from_secs(20), Duration::from_secs(55));
            let settings = ClusterSettings {
                url: url.parse().unwrap(),
                authorities_pem: None,
                timeout,
                lease,
            };
            let meters = RedisLimiter::join(&settings, &Uuid::new_v4().to_string(), Uuid::new_v4())
                .await
                .unwrap();
            meters
                .open(&subjects, UnixMicros(0))
                .await
                .expect("Redis is up");
            meters
        };
        Self {
            redis: redis_url.map(|url| RUNTIME.block_on(join(url))),
            own,
            subjects,
        }
    }

    fn decide(&self, claim: &ReservationRequest<'_>, now: UnixMicros) -> LimitDecision {
        match &self.redis {
            Some(redis) => RUNTIME.block_on(redis.reserve(claim, &self.own, false, now)),
            None => self.own.decide(claim, now),
        }
    }

    fn refund(&self, claim: &ReservationRequest<'_>, now: UnixMicros) {
        match &self.redis {
            Some(redis) => redis.refund(claim, &self.own, now),
            None => self.own.refund(claim, now),
        }
    }

    /// As they are shown. With Redis, nothing of that comes from this node's own counts.
    fn shown(&self, now: UnixMicros) -> Option<MemoryLimiter> {
        let copy = Self::new(
            None,
            &Vec::from_iter(self.subjects.iter().map(|it| (it.id, &*it.budgets))),
        )
        .own;
        RUNTIME
            .block_on(self.redis.as_ref()?.copy_into(&copy, &self.subjects, now))
            .expect("Redis is up");
        Some(copy)
    }

    fn budget_state(&self, subject: Uuid, budget: &Budget, now: UnixMicros) -> Option<BudgetState> {
        self.shown(now)
            .as_ref()
            .unwrap_or(&self.own)
            .budget_state(subject, budget, now)
    }

    fn credits_left(&self, key: Uuid, credits: &Credits, now: UnixMicros) -> u64 {
        self.shown(now)
            .as_ref()
            .unwrap_or(&self.own)
            .credits_left(key, credits, now)
    }
}

fn settle(meters: &Node, holds: Holds, user: &str, cost: u64, now: UnixMicros) {
    let settlement = Settlement {
        key: KEY,
        organization: ORGANIZATION,
        names: ModelNames {
            qualified: "p/m",
            aliases: None,
        },
        user,
        tokens: cost / 10,
        cost: Money::from_nanos(cost),
    };
    match &meters.redis {
        Some(redis) => redis.settle(holds, &settlement, &meters.own, 1, now),
        None => meters.own.settle(holds, &settlement, now),
    }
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
        let credits = Credits { amount: credits, set_at: UnixMicros(0), refill: None };
        let (amount, mut now) = (*amounts.iter().min().unwrap(), UnixMicros(0));
        let (mut open, mut starts, mut spent) = (Vec::<(Holds, u64)>::new(), Vec::<UnixMicros>::new(), 0);

        for step in steps {
            match step {
                Step::Begin { fixed, cap } => {
                    let mut claim = ReservationRequest { worst_case: costing(fixed, cap), ..ReservationRequest::default() };
                    claim.add_limits(Level::Key, KEY, &limits, 0);
                    claim.add(Level::Key, KEY, Limit::Credits { credits, cost: 1 });
                    own.iter().for_each(|budget| claim.add(Level::Key, KEY, Limit::Budget(budget)));
                    claim.add(Level::Organization, ORGANIZATION, Limit::Budget(&shared[0]));

                    let reserved: u64 = open.iter().map(|(_, worst)| worst).sum();
                    let fits = starts.iter().filter(|at| now.0 - at.0 < UnixMicros::MINUTE).count() < per_minute as usize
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
        let meters = meters_with(&[]);
        let mut claim = ReservationRequest::default();
        let limits = Limits { requests_per_minute: NonZeroU64::new(limit), ..Limits::default() };
        claim.add_limits(Level::Key, KEY, &limits, 0);
        let (mut now, mut admitted) = (UnixMicros(0), Vec::new());
        for gap in gaps {
            now.0 += gap;
            if let Some(Shortfall::Until(at)) = meters.decide(&claim, now).statuses[0].shortfall {
                prop_assert!(at > now && at.0 - now.0 <= UnixMicros::MINUTE);
                now = at;
                prop_assert!(meters.decide(&claim, now).grant.is_some());
            }
            admitted.push(now.0);
        }
        let mut runs = admitted.windows(limit as usize + 1);
        prop_assert!(runs.all(|run| run[limit as usize] - run[0] >= UnixMicros::MINUTE));
    }
}

#[test]
fn past_ten_thousand_users_they_share_one_budget() {
    let each = [budget(10, Some(Per::User))];
    let meters = meters_with(&[(KEY, &each)]);
    let spend_all = |user: &str| {
        let mut claim = ReservationRequest {
            user,
            worst_case: costing(10, Some(0)),
            ..ReservationRequest::default()
        };
        claim.add(Level::Key, KEY, Limit::Budget(&each[0]));
        let grant = meters.decide(&claim, UnixMicros(0)).grant;
        grant
            .map(|(holds, _)| settle(&meters, holds, user, 10, UnixMicros(0)))
            .is_some()
    };
    assert!((0..=10_000).all(|user| spend_all(&user.to_string())));
    assert!(!spend_all("one more"));
}

/// Of one request: its worst case, its user, and what it asks of windows and credits.
fn claim_of<'a>(
    budgets: &'a [Budget],
    (fixed, cap): (u64, Option<u64>),
    dice: u64,
) -> ReservationRequest<'a> {
    let mut claim = ReservationRequest {
        user: ["", "ann", "b:ü", "other"][dice as usize % 4],
        worst_case: costing(fixed, cap).filter(|_| !dice.is_multiple_of(11)),
        is_dry_run: dice.is_multiple_of(7),
        ..ReservationRequest::default()
    };
    let [
        requests_per_minute,
        tokens_per_minute,
        tokens_per_day,
        max_concurrent,
    ] = [9, 700, u64::MAX >> 2, 5].map(NonZeroU64::new);
    let limits = Limits {
        requests_per_minute,
        tokens_per_minute,
        tokens_per_day,
        max_concurrent,
    };
    claim.add_limits(Level::Key, KEY, &limits, fixed * (dice % 3));
    claim.checks.remove(2);
    let ad_hoc = RateLimit {
        name: dice.to_string().into(),
        limit: NonZeroU64::MIN,
        duration: 86_400_000.try_into().unwrap(),
    };
    claim.add(Level::Key, KEY, ad_hoc.window(WindowName::AdHoc, dice % 2));
    let refill = Some(Refill {
        interval: Interval::Day,
        amount: 20,
    });
    let credits = Credits {
        amount: 9,
        set_at: UnixMicros(0),
        refill,
    };
    claim.add(
        Level::Key,
        KEY,
        Limit::Credits {
            credits,
            cost: dice % 3,
        },
    );
    budgets
        .iter()
        .for_each(|budget| claim.add(Level::Key, KEY, Limit::Budget(budget)));
    claim
}

proptest! {
    #![proptest_config(crate::testing::seeded(100))]

    #[test]
    #[ignore = "needs a server in TEST_REDIS_URL"]
    fn redis_decides_exactly_as_memory_does(
        steps in prop::collection::vec((step(), 0..400_u64), 0..300),
        amounts in [1000..60_000u64, 1000..9000u64, 1000..90_000u64],
    ) {
        let budgets = [
            Budget { period: Period::Week, ..budget(amounts[0], None) },
            Budget { period: Period::Day, ..budget(amounts[1], Some(Per::User)) },
            Budget { mode: Mode::Soft, models: Some(["m*".parse().unwrap()].into()), ..budget(amounts[2], None) },
        ];
        let nodes = [None, Some(std::env::var("TEST_REDIS_URL").unwrap())].map(|url| Node::new(url, &[(KEY, &budgets)]));
        let (mut open, mut now) = (Vec::new(), UnixMicros(1));
        for (step, dice) in steps {
            now.0 += 1000;
            match step {
                Step::Begin { fixed, cap } => {
                    let claim = claim_of(&budgets, (fixed, cap), dice);
                    let [a, b] = nodes.each_ref().map(|node| node.decide(&claim, now));
                    prop_assert_eq!(format!("{:?}", a.statuses), format!("{:?}", b.statuses));
                    prop_assert_eq!(a.grant.as_ref().map(|it| it.1), b.grant.as_ref().map(|it| it.1));
                    if let Some(((a, fit), (b, _))) = a.grant.zip(b.grant).filter(|_| !claim.is_dry_run) {
                        if dice.is_multiple_of(5) {
                            nodes.iter().for_each(|node| node.refund(&claim, now));
                        }
                        open.push(([a, b], claim.user, fit.cost.nanos()));
                    }
                }
                Step::End { which, percent } if !open.is_empty() => {
                    let (holds, user, worst) = open.remove(which % open.len());
                    for (node, holds) in nodes.iter().zip(holds) {
                        settle(node, holds, user, worst * percent / 90, now);
                    }
                }
                Step::End { .. } => {}
                Step::Wait { seconds } => now.0 += seconds * if dice % 4 == 0 { UnixMicros::HOUR } else { UnixMicros::SECOND },
            }
        }
    }
}
