//! The most that a request can cost, and how to make that fit a budget.

use crate::types::Money;

/// An answer shorter than this is of little use.
pub(super) const LEAST_CAP: u64 = 256;

#[derive(Clone, Copy, Debug, Default)]
pub struct WorstCase {
    /// All but the output.
    pub fixed: Money,
    /// What `fixed` would be for the smallest request.
    pub least_fixed: Money,
    /// For a million tokens of the cap, over all the answers that are asked for.
    pub per_million_output: Money,
    /// `None` where nothing bounds the output.
    pub cap: Option<u64>,
    /// A lowered cap is at most this, so that the provider accepts it.
    pub highest_cap: u64,
}

/// How a request fits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BudgetFit {
    pub cost: Money,
    pub lowered_cap: Option<u64>,
}

impl WorstCase {
    pub fn is_free(&self) -> bool {
        self.fixed == Money::ZERO && self.output_cost(self.cap) == Money::ZERO
    }

    /// Where it does not fit as it is, the cap is lowered to half of what would, which leaves room
    /// for other requests.
    pub fn fit(&self, room: Money) -> Option<BudgetFit> {
        let cost = self.in_full();
        if cost <= room {
            return Some(BudgetFit {
                cost,
                lowered_cap: None,
            });
        }
        if self.least() > room {
            return None;
        }
        let for_output = u128::from((room - self.fixed).nanos()) * 1_000_000;
        let would_fit = for_output / u128::from(self.per_million_output.nanos().max(1));
        let half = u64::try_from(would_fit / 2).unwrap_or(u64::MAX);
        let cap = half.max(LEAST_CAP).min(self.highest_cap);
        Some(BudgetFit {
            cost: self.fixed + self.output_cost(Some(cap)),
            lowered_cap: Some(cap),
        })
    }

    /// `None` where nothing bounds it.
    pub fn most(&self, lowered_cap: Option<u64>) -> Option<Money> {
        let cap = lowered_cap.or(self.cap);
        let is_bounded = cap.is_some() || self.per_million_output == Money::ZERO;
        is_bounded.then(|| self.fixed + self.output_cost(cap))
    }

    /// The least room that it needs.
    pub fn least(&self) -> Money {
        self.fixed + self.least_output_cost()
    }

    /// Whether a smaller request would have fitted.
    pub fn is_input_to_blame(&self, room: Money) -> bool {
        self.least_for_any_input() <= room
    }

    pub(super) fn least_for_any_input(&self) -> Money {
        self.least_fixed + self.least_output_cost()
    }

    /// With its own cap.
    pub(super) fn in_full(&self) -> Money {
        self.fixed + self.output_cost(self.cap)
    }

    fn least_output_cost(&self) -> Money {
        self.output_cost(Some(self.cap.map_or(LEAST_CAP, |cap| cap.min(LEAST_CAP))))
    }

    fn output_cost(&self, cap: Option<u64>) -> Money {
        let millionths =
            u128::from(self.per_million_output.nanos()) * u128::from(cap.unwrap_or(u64::MAX));
        Money::from_nanos(millionths.div_ceil(1_000_000))
    }
}
