//! Engines. None of them asks which survey a term came from.

pub mod likelihood;
