//! The versions of the stored layout.

/// The newest version of the stored layout. Data with a newer one is refused. A store stays at the
/// first until it holds something that release ff353ef would misread.
pub(super) const FORMAT: u64 = 2;
pub(super) const FIRST_FORMAT: u64 = 1;
