//! The counters of one key, identity, organization or credential.

use super::tally::Tally;
use super::window::Window;
use crate::limits::reservation::Hold;
use crate::limits::{
    Budget, Credits, Limit, LimitStatus, Mode, OTHER, ReservationRequest, Settlement, Shortfall,
    Spend, WindowName,
};
use crate::types::Money;
use crate::types::UnixMicros;

const MAX_AD_HOC_WINDOWS: usize = 64;

#[derive(Default)]
pub struct SubjectCounters {
    pub spend: Spend,
    pub tallies: Vec<Tally>,
    pub balance: Option<CreditBalance>,
    windows: Vec<Window>,
    in_flight: u64,
}

/// What is left of a key's credits.
#[derive(Clone, Copy)]
pub struct CreditBalance {
    /// That of the setting which this is left of.
    pub set_at: UnixMicros,
    pub remaining: u64,
    pub as_of: UnixMicros,
}

impl SubjectCounters {
    /// Changes no count. `new_windows` is how many ad-hoc ones the claim would add so far.
    pub fn read(
        &mut self,
        meter: &Limit<'_>,
        claim: &ReservationRequest<'_>,
        new_windows: &mut usize,
        now: UnixMicros,
    ) -> LimitStatus {
        match meter {
            Limit::Window {
                name,
                span,
                limit,
                amount,
            } => {
                if matches!(name, WindowName::AdHoc(_))
                    && !self.has_room_for(name, *span, new_windows, now)
                {
                    return short(Shortfall::Busy);
                }
                match self.find_window(name, *span) {
                    Some(window) => window.read(*limit, *amount, now),
                    None => Window::new(name.clone(), *span).read(*limit, *amount, now),
                }
            }
            Limit::Concurrency { limit } => LimitStatus {
                remaining: limit.saturating_sub(self.in_flight),
                resets_at: None,
                shortfall: (self.in_flight >= *limit).then_some(Shortfall::Busy),
            },
            Limit::Credits { credits, cost } => {
                let remaining = self.balance(credits, now).remaining;
                LimitStatus {
                    remaining,
                    resets_at: credits.refill.and_then(|refill| refill.period().end(now)),
                    shortfall: (remaining < *cost).then_some(Shortfall::Spent),
                }
            }
            // Without a tally, the budget is being replaced at this moment.
            Limit::Budget(budget) => {
                (self.read_budget(budget, claim, now)).unwrap_or(short(Shortfall::Busy))
            }
        }
    }

    /// If it fits, `remaining` is what is neither spent nor reserved.
    fn read_budget(
        &mut self,
        budget: &Budget,
        claim: &ReservationRequest<'_>,
        now: UnixMicros,
    ) -> Option<LimitStatus> {
        let tally = self.tally(budget, now)?;
        let pot = tally.pot(claim.user);
        let left = budget.usd - pot.spent;
        let shortfall = match claim.worst_case.filter(|_| budget.mode == Mode::Hard) {
            None => (left == Money::ZERO).then_some(Shortfall::Spent),
            Some(worst) if worst.least() <= left - pot.reserved => None,
            Some(worst) if worst.least() <= left => Some(Shortfall::Busy),
            Some(worst) => {
                if !claim.is_dry_run && !worst.is_input_to_blame(left) && pot.spent >= left {
                    tally.exhausted_at = tally.exhausted_at.max(Some(budget.usd));
                }
                Some(Shortfall::Spent)
            }
        };
        Some(LimitStatus {
            remaining: shortfall.map_or(left - pot.reserved, |_| left).nanos(),
            resets_at: budget.period.end(now),
            shortfall,
        })
    }

    /// Takes what `read` has found to fit, and brings the reading up to date.
    pub fn take(
        &mut self,
        meter: &Limit<'_>,
        user: &str,
        cost: Money,
        reading: &mut LimitStatus,
        now: UnixMicros,
    ) -> Option<Hold> {
        match *meter {
            Limit::Window {
                amount: 0,
                name: WindowName::AdHoc(_),
                ..
            } => None,
            Limit::Window {
                ref name,
                span,
                amount,
                ..
            } => {
                reading.remaining = reading.remaining.saturating_sub(amount);
                reading.resets_at = Some(UnixMicros(now.0 + span))
                    .filter(|_| amount > 0)
                    .or(reading.resets_at);
                if self.find_window(name, span).is_none() {
                    self.windows.reserve_exact(1);
                    self.windows.push(Window::new(name.clone(), span));
                }
                let window = self.find_window(name, span)?;
                if *name != WindowName::Tokens {
                    window.add(amount, now);
                    return None;
                }
                window.reserved += amount;
                Some(Hold::Tokens { span, amount })
            }
            Limit::Concurrency { .. } => {
                self.in_flight += 1;
                Some(Hold::Slot)
            }
            Limit::Credits { ref credits, cost } => {
                reading.remaining -= cost;
                self.balance(credits, now).remaining = reading.remaining;
                None
            }
            Limit::Budget(budget) if budget.mode == Mode::Hard && cost > Money::ZERO => {
                let tally = self.tally(budget, now)?;
                let is_shared = tally.is_shared(user);
                tally.pot_mut(user).reserved += cost;
                Some(Hold::Money {
                    tally: tally.id,
                    is_shared,
                    amount: cost,
                })
            }
            Limit::Budget(_) => None,
        }
    }

    pub fn release(&mut self, hold: &Hold, settlement: &Settlement<'_>, now: UnixMicros) {
        match *hold {
            Hold::Shared { .. } => {}
            Hold::Slot => self.in_flight -= 1,
            Hold::Tokens { span, amount } => {
                if let Some(window) = self.find_window(&WindowName::Tokens, span) {
                    window.reserved -= amount;
                    window.add(settlement.tokens, now);
                }
            }
            Hold::Money {
                tally,
                is_shared,
                amount,
            } => {
                let user = if is_shared { OTHER } else { settlement.user };
                if let Some(tally) = self.tallies.iter_mut().find(|t| t.id == tally) {
                    tally.pot_mut(user).reserved -= amount;
                }
            }
        }
    }

    /// Undoes what `take` has counted for good.
    pub fn refund(&mut self, meter: &Limit<'_>, taken_at: UnixMicros) {
        match *meter {
            Limit::Window {
                ref name,
                span,
                amount,
                ..
            } if *name != WindowName::Tokens => {
                if let Some(window) = self.find_window(name, span) {
                    window.remove(amount, taken_at);
                }
            }
            Limit::Credits { credits, cost } => {
                let is_the_same = |balance: &&mut CreditBalance| {
                    balance.set_at == credits.set_at && balance.as_of <= taken_at
                };
                if let Some(balance) = self.balance.as_mut().filter(is_the_same) {
                    balance.remaining += cost;
                }
            }
            _ => {}
        }
    }

    /// Every budget that covers the model counts the cost, also one that was added meanwhile.
    pub fn charge(&mut self, settlement: &Settlement<'_>, now: UnixMicros) {
        self.spend.add(settlement.cost, now);
        for tally in (self.tallies.iter_mut()).filter(|t| t.budget.covers(settlement.names)) {
            tally.advance(now);
            tally.pot_mut(settlement.user).spent += settlement.cost;
        }
    }

    pub fn tally(&mut self, budget: &Budget, now: UnixMicros) -> Option<&mut Tally> {
        let tally =
            (self.tallies.iter_mut()).find(|t| t.is_seeded && t.budget.counts_as(budget))?;
        tally.advance(now);
        Some(tally)
    }

    pub fn balance(&mut self, credits: &Credits, now: UnixMicros) -> &mut CreditBalance {
        // A request that still carries an older setting must not bring that back.
        self.balance
            .take_if(|balance| balance.set_at < credits.set_at);
        let balance = self.balance.get_or_insert(CreditBalance {
            set_at: credits.set_at,
            remaining: credits.amount,
            as_of: credits.set_at,
        });
        if let Some(refill) = credits
            .refill
            .filter(|r| r.period().start(now) > balance.as_of)
        {
            (balance.remaining, balance.as_of) = (refill.amount, now);
        }
        balance
    }

    fn find_window(&mut self, name: &WindowName, span: i64) -> Option<&mut Window> {
        (self.windows.iter_mut()).find(|window| window.span == span && window.name == *name)
    }

    fn has_room_for(
        &mut self,
        name: &WindowName,
        span: i64,
        new_windows: &mut usize,
        now: UnixMicros,
    ) -> bool {
        let is_ad_hoc = |window: &Window| matches!(window.name, WindowName::AdHoc(_));
        self.windows
            .retain_mut(|window| !is_ad_hoc(window) || window.is_live(now));
        if self.find_window(name, span).is_some() {
            return true;
        }
        *new_windows += 1;
        self.windows.iter().filter(|w| is_ad_hoc(w)).count() + *new_windows <= MAX_AD_HOC_WINDOWS
    }
}

fn short(shortfall: Shortfall) -> LimitStatus {
    LimitStatus {
        shortfall: Some(shortfall),
        ..LimitStatus::default()
    }
}
