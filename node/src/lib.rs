//! The storage node of binom
