//! Latency as a histogram, which unlike a percentile can be merged across replicas and periods.
//!
//! Eight buckets to each doubling of microseconds put a bucket's middle within 6.25% of anything in
//! it. Bucket numbers are stored, so this mapping is part of the data format.

use std::time::Duration;

use crate::store::Counts;

pub fn bucket(latency: Duration) -> u8 {
    let micros = u32::try_from(latency.as_micros()).unwrap_or(u32::MAX);
    let shift = (micros | 8).ilog2() - 3;
    (shift * 8 + (micros >> shift)) as u8
}

fn middle_micros(bucket: u8) -> f64 {
    let shift = (bucket / 8).saturating_sub(1);
    (f64::from(bucket - shift * 8) + 0.5) * f64::from(1_u32 << shift)
}

/// The nearest-rank percentile in milliseconds; 0 with no requests.
pub fn percentile_ms(counts: &Counts, percent: u64) -> f64 {
    let rank = (counts.requests() * percent).div_ceil(100);
    let mut seen = 0;
    let holder = counts.latencies.iter().find(|(_, count)| {
        seen += **count;
        seen >= rank
    });
    holder.map_or(0.0, |(bucket, _)| middle_micros(*bucket).round() / 1000.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buckets_middle_is_close_to_everything_in_it() {
        for micros in (8..100_000).chain([u32::MAX / 3, u32::MAX]) {
            let middle = middle_micros(bucket(Duration::from_micros(micros.into())));
            assert!((middle / f64::from(micros) - 1.0).abs() <= 0.0625, "{micros} -> {middle}");
        }
    }

    #[test]
    fn percentiles_come_from_the_merged_histogram() {
        let at = |millis| bucket(Duration::from_millis(millis));
        let mut counts = Counts { latencies: [(at(10), 98)].into(), ..Counts::default() };
        counts.merge(&Counts { latencies: [(at(500), 2)].into(), ..Counts::default() });
        assert!((9.0..11.0).contains(&percentile_ms(&counts, 50)));
        assert!((465.0..535.0).contains(&percentile_ms(&counts, 99)));
    }
}
