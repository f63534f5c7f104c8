//! The interface to the meters.
//!
//! A claim is plain data that carries its own limits, and is decided in one call. So a remote
//! store can serve it in one round trip, and needs to know nothing about keys.

use std::sync::Arc;

use uuid::Uuid;

use super::worst_case::BudgetFit;
use super::{Budget, Credits, Limits, RateLimit, WorstCase};
use crate::types::ModelNames;
use crate::types::Money;
use crate::types::UnixMicros;

#[derive(Default)]
pub struct ReservationRequest<'a> {
    pub checks: Vec<LimitCheck<'a>>,
    /// Whose share of a budget `per` user it is.
    pub user: &'a str,
    /// `None` only asks whether the budgets are spent.
    pub worst_case: Option<WorstCase>,
    /// It is decided as any other, and takes nothing.
    pub is_dry_run: bool,
}

pub struct LimitCheck<'a> {
    pub level: Level,
    /// Counters belong to this id, and so outlast any change to its limits.
    pub subject: Uuid,
    pub limit: Limit<'a>,
}

impl LimitCheck<'_> {
    /// Money and a credential's limits are taken once an attempt, and the rest once a request.
    pub fn is_per_attempt(&self) -> bool {
        self.level == Level::Credential || matches!(self.limit, Limit::Budget(_))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
#[schema(as = Holder)]
pub enum Level {
    Key,
    Identity,
    Organization,
    Credential,
}

impl Level {
    /// The level's name in metrics and alerts.
    pub fn name(self) -> &'static str {
        match self {
            Self::Key => "key",
            Self::Identity => "identity",
            Self::Organization => "organization",
            Self::Credential => "credential",
        }
    }
}

pub enum Limit<'a> {
    /// At most `limit` in any `span` microseconds.
    Window {
        name: WindowName,
        span: i64,
        limit: u64,
        amount: u64,
    },
    Concurrency {
        limit: u64,
    },
    Credits {
        credits: Credits,
        cost: u64,
    },
    Budget(&'a Budget),
}

#[derive(Clone, PartialEq, Eq)]
pub enum WindowName {
    Requests,
    /// What is asked of it is an estimate, which the settlement replaces.
    Tokens,
    Named(Arc<str>),
    /// Made up by a caller of `keys.verifyKey`.
    AdHoc(Arc<str>),
}

impl<'a> ReservationRequest<'a> {
    pub fn add(&mut self, holder: Level, subject: Uuid, meter: Limit<'a>) {
        self.checks.push(LimitCheck {
            level: holder,
            subject,
            limit: meter,
        });
    }

    /// Asks for one request of about so many `tokens`.
    pub fn add_limits(&mut self, holder: Level, subject: Uuid, limits: &Limits, tokens: u64) {
        let windows = [
            (
                limits.requests_per_minute,
                WindowName::Requests,
                UnixMicros::MINUTE,
                1,
            ),
            (
                limits.tokens_per_minute,
                WindowName::Tokens,
                UnixMicros::MINUTE,
                tokens,
            ),
            (
                limits.tokens_per_day,
                WindowName::Tokens,
                UnixMicros::DAY,
                tokens,
            ),
        ];
        for (limit, name, span, amount) in windows {
            if let Some(limit) = limit.map(u64::from) {
                self.add(
                    holder,
                    subject,
                    Limit::Window {
                        name,
                        span,
                        limit,
                        amount,
                    },
                );
            }
        }
        if let Some(limit) = limits.max_concurrent.map(u64::from) {
            self.add(holder, subject, Limit::Concurrency { limit });
        }
    }
}

impl RateLimit {
    pub fn window(&self, name: fn(Arc<str>) -> WindowName, amount: u64) -> Limit<'static> {
        Limit::Window {
            name: name(self.name.clone()),
            span: self.duration.get() as i64 * 1000,
            limit: self.limit.get(),
            amount,
        }
    }
}

#[derive(Default)]
pub struct LimitDecision {
    /// One for each ask, in order. They count this claim only if it was granted.
    pub statuses: Vec<LimitStatus>,
    /// `None` if the claim was refused.
    pub grant: Option<(Holds, BudgetFit)>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct LimitStatus {
    /// In the meter's own unit.
    pub remaining: u64,
    /// When all of it is there again.
    pub resets_at: Option<UnixMicros>,
    pub shortfall: Option<Shortfall>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shortfall {
    /// It will fit at this time.
    Until(UnixMicros),
    /// It may fit once other requests have ended.
    Busy,
    /// It is larger than the whole limit.
    Never,
    /// The credits or the budget can't cover it.
    Spent,
    /// It must hold across nodes, and what they share can't be read.
    Unknown,
}

/// What a grant has set aside, until it is settled.
#[derive(Default)]
pub struct Holds(pub(super) Vec<Held>);

impl Holds {
    pub fn add(&mut self, mut more: Self) {
        self.0.append(&mut more.0);
    }

    /// Takes out what is held for one attempt only.
    pub fn split_off_attempt(&mut self) -> Self {
        Self(self.0.extract_if(.., |held| held.is_per_attempt).collect())
    }
}

pub(super) struct Held {
    pub subject: Uuid,
    pub hold: Hold,
    pub is_per_attempt: bool,
}

pub(super) enum Hold {
    Slot,
    Tokens {
        span: i64,
        amount: u64,
    },
    Money {
        tally: u64,
        is_shared: bool,
        amount: Money,
    },
    /// In Redis. `span` is that of a window of tokens.
    Shared {
        counter: String,
        amount: u64,
        span: Option<i64>,
    },
}

#[derive(Default)]
pub struct Settlement<'a> {
    pub key: Uuid,
    pub organization: Uuid,
    pub names: ModelNames<'a>,
    pub user: &'a str,
    pub tokens: u64,
    pub cost: Money,
}

impl<'a> Settlement<'a> {
    /// For holds that were not used.
    pub fn unused(user: &'a str) -> Self {
        Self {
            user,
            ..Self::default()
        }
    }
}
