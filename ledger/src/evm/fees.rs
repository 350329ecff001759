//! What a transaction offers. A node replaces one only for a tenth more in both parts, so an offer at
//! the limit is the last, and the limit is kept for last.

/// Wei for a unit of gas.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Fees {
    pub most: u128,
    pub tip: u128,
}

impl Fees {
    /// A first offer, for a base fee that is within `limit`.
    pub fn opening(base: u128, tip: u128, limit: u128) -> Self {
        // Twice the base fee outlasts six full blocks, and an eighth more outlasts one.
        let (least, ample) = (base.saturating_add(tip), base.saturating_mul(2).saturating_add(tip));
        let most = ample.min(least.saturating_add(base / 8).max(limit / 2));
        let most = if least <= replaceable(limit) { most.min(replaceable(limit)) } else { limit };
        Self { most, tip: tip.min(most) }
    }

    /// This offer, raised to replace `low`. `None` if the limit leaves no room for that.
    pub fn above(self, low: Self, limit: u128) -> Option<Self> {
        let raised = |fee: u128, part: u128| fee.saturating_add(fee / part + 1);
        let most = self.most.max(raised(low.most, if low.most < limit / 2 { 4 } else { 8 }));
        // Anything in between would be the last offer too, and a worse one.
        let most = if most > replaceable(limit) { limit } else { most };
        let tip = self.tip.max(raised(low.tip, 4)).min(most);
        (low.most <= replaceable(limit)).then_some(Self { most, tip })
    }

    pub fn within(self, limit: u128) -> Self {
        let most = self.most.min(limit);
        Self { most, tip: self.tip.min(most) }
    }
}

/// The highest offer that one at `limit` replaces.
fn replaceable(limit: u128) -> u128 {
    limit / 11 * 10
}

/// Whether a refusal means that the offer is too low, or is waiting already. Nodes have no codes for
/// that, only words.
pub fn more_may_help(refusal: &str) -> bool {
    const SIGNS: [&str; 14] = [
        "underpriced",
        "replace",
        "basefee",
        "feetoolow",
        "feecaptoolow",
        "pricetoolow",
        "tiptoolow",
        "pergastoolow",
        "belowminimum",
        "belowconfiguredminimum",
        "alreadyknown",
        "alreadyimported",
        "alreadyexists",
        "knowntransaction",
    ];
    let letters = refusal.to_ascii_lowercase().replace(|c: char| !c.is_ascii_lowercase(), "");
    SIGNS.iter().any(|sign| letters.replace("unknown", "").contains(sign))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_offer_replaces_the_last_until_the_limit_is_reached() {
        let limit = 110_000;
        for base in (0..=limit).step_by(137) {
            let market = Fees::opening(base, 100, limit);
            let offers = std::iter::successors(Some(market), |low| market.above(*low, limit));
            let offers: Vec<_> = offers.collect();
            assert!(market.most >= base && (offers.len() > 1 || base + 100 > 100_000), "{base}");
            assert_eq!(offers.last().unwrap().most, limit);
            for pair in offers.windows(2) {
                let (low, high) = (pair[0], pair[1]);
                assert!(high.most * 10 >= low.most * 11 && high.tip * 10 >= low.tip * 11);
            }
        }
        assert_eq!(Fees::opening(100, 7, limit), Fees { most: 207, tip: 7 });
        assert_eq!(Fees::opening(u128::MAX, u128::MAX, 7), Fees { most: 7, tip: 7 });
    }

    #[test]
    fn only_a_refusal_for_too_low_a_fee_calls_for_more() {
        for fee in [
            "replacement transaction underpriced",
            "max fee per gas less than block base fee",
            "FeeTooLow",
            "already known",
        ] {
            assert!(more_may_help(fee), "{fee}");
        }
        for other in [
            "tx fee (1.20 ether) exceeds the configured cap (1.00 ether)",
            "insufficient funds for gas * price + value",
            "intrinsic gas too low",
            "unknown transaction type",
            "daily quota used up",
        ] {
            assert!(!more_may_help(other), "{other}");
        }
    }
}
