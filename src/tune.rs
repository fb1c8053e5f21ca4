pub fn get(n: usize, default: usize) -> usize {
    static T: std::sync::LazyLock<[Option<usize>; 8]> = std::sync::LazyLock::new(|| {
        std::array::from_fn(|n| std::env::var(format!("TUNE{n}")).ok().and_then(|v| v.parse().ok()))
    });
    T[n].unwrap_or(default)
}
