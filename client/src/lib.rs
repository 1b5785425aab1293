//! The async client library of binom
