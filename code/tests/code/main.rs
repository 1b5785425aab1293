//! The crate through its public interface, judged against [`reference`], which shares none of its
//! code. One binary, because linking costs more than these tests do.

mod formats;
mod layouts;
mod orthogonal;
mod paper;
mod plans;
mod reference;
mod tolerance;
