//! Logic in which a fact may not be known yet.

/// `None` if it depends on what is not known.
pub type Truth = Option<bool>;

pub fn any(truths: impl IntoIterator<Item = Truth>) -> Truth {
    let mut result = Some(false);
    for truth in truths {
        match truth {
            Some(true) => return truth,
            Some(false) => {}
            None => result = None,
        }
    }
    result
}

pub fn all(truths: impl IntoIterator<Item = Truth>) -> Truth {
    not(any(truths.into_iter().map(not)))
}

pub fn not(truth: Truth) -> Truth {
    truth.map(|truth| !truth)
}
