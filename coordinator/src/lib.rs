//! The catalog and planners of binom
