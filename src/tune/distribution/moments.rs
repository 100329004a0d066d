//! Means and variances.

/// The mean and the variance of `(weight, x)` pairs, by West's update, which does not cancel.
pub(super) fn weighted_moments(points: impl Iterator<Item = (f64, f64)>) -> (f64, f64) {
    let (mut total, mut mean, mut squares) = (0.0, 0.0, 0.0);
    for (weight, x) in points.filter(|&(weight, _)| weight > 0.0) {
        total += weight;
        let distance = x - mean;
        mean += distance * (weight / total);
        squares += weight * distance * (x - mean);
    }
    (mean, squares / total)
}
