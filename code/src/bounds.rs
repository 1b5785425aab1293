//! The bounds on rate and distance that Wang and Zhang compare their code with.
//!
//! Each is for locality `r` and availability `t`, both at least 1.

use crate::Params;

/// Tamo and Barg's bound on the rate of any such code. It takes time in proportion to `t`.
pub fn tamo_barg_rate(r: f64, t: u32) -> f64 {
    (1..=t).map(|i| 1.0 / (1.0 + 1.0 / (f64::from(i) * r))).product()
}

/// The bound of Prakash and others on the rate of a linear code with `t` of 2 or more.
pub fn prakash_rate(r: f64) -> f64 {
    r / (r + 2.0)
}

/// The bound of Song and others on the rate of codes whose one local group survives `t` losses.
/// That is another kind of locality, so a code with availability may pass it, as the simplex code does.
pub fn song_rate(r: f64, t: u32) -> f64 {
    r / (r + f64::from(t))
}

/// Tamo and Barg's bound on the distance: n less the sum of ⌊(k-1)/r^i⌋ for i from 0 to t.
pub fn tamo_barg_distance(Params { n, k, r, t, .. }: Params) -> u128 {
    let terms =
        std::iter::successors(Some(k - 1), |term| Some(term / r)).zip(0..=t).map(|(term, _)| term);
    terms.take_while(|&term| term > 0).fold(n, u128::saturating_sub)
}

/// Wang and Zhang's bound on the distance, n - k + 2 - ⌈(t(k-1)+1) / (t(r-1)+1)⌉, unless that overflows.
pub fn wang_zhang_distance(Params { n, k, r, t, .. }: Params) -> Option<u128> {
    let groups =
        t.checked_mul(k - 1)?.checked_add(1)?.div_ceil(t.checked_mul(r - 1)?.checked_add(1)?);
    (n - k).checked_add(2)?.checked_sub(groups)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Spec;

    fn params(spec: &str) -> Params {
        spec.parse::<Spec>().unwrap().params().unwrap()
    }

    #[test]
    fn the_bounds_have_the_values_of_the_papers_formulas() {
        // (3/4)(6/7); 10 - (5 + 1 + 0); 10 - 6 + 2 - ⌈11/5⌉.
        assert!((tamo_barg_rate(3.0, 2) - 9.0 / 14.0).abs() < 1e-12);
        assert_eq!(
            (tamo_barg_distance(params("3,2")), wang_zhang_distance(params("3,2"))),
            (4, Some(3))
        );
        assert_eq!((prakash_rate(3.0), song_rate(2.0, 3)), (0.6, 0.4));
    }

    #[test]
    fn no_code_passes_a_bound_that_holds_for_it() {
        let families = (1..8).flat_map(|r| {
            (1..8).flat_map(move |t| [format!("{r},{t}"), format!("product:{r},{t}")])
        });
        let families = families
            .chain((2..8).map(|m| format!("simplex:{m}")))
            .chain((1..4).map(|third| format!("tensor:{}", 3 * third)))
            .chain((6..10).map(|k| format!("orthogonal:{k}")));
        for spec in families {
            let code = params(&spec);
            assert!(code.rate() <= tamo_barg_rate(code.r as f64, code.t as u32) + 1e-12, "{spec}");
            assert!(code.t < 2 || code.rate() <= prakash_rate(code.r as f64) + 1e-12, "{spec}");
            assert!(
                code.d <= tamo_barg_distance(code) && Some(code.d) <= wang_zhang_distance(code),
                "{spec}"
            );
        }
    }
}
