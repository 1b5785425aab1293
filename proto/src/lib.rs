//! The gRPC schema, ids and transport of binom
