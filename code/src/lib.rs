//! Binary codes with locality and availability
