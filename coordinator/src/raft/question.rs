//! A read of the catalog, with its type erased.
//!
//! Each caller of `Term::read` passes a closure of its own type. Boxed together with a place for
//! its answer, they all share one copy of the code that confirms the leadership and changes
//! threads.

use std::any::Any;

use crate::catalog::Result;
use crate::catalog::rows::Rows;

pub trait Question: Any + Send {
    /// Works out the answer, and keeps it.
    fn ask(&mut self, rows: &dyn Rows) -> Result<()>;
}

pub struct Asking<F, T> {
    question: Option<F>,
    answer: Option<T>,
}

impl<F, T> Asking<F, T>
where
    F: FnOnce(&dyn Rows) -> Result<T> + Send + 'static,
    T: Send + 'static,
{
    pub fn boxed(question: F) -> Box<dyn Question> {
        Box::new(Self { question: Some(question), answer: None })
    }

    /// Takes the answer out of what `boxed` has made, once that has been asked with success.
    pub fn answer(asked: Box<dyn Question>) -> T {
        let asked: Box<dyn Any> = asked;
        let answer = asked.downcast::<Self>().ok().and_then(|asked| asked.answer);
        answer.expect("this question has been answered")
    }
}

impl<F, T> Question for Asking<F, T>
where
    F: FnOnce(&dyn Rows) -> Result<T> + Send + 'static,
    T: Send + 'static,
{
    fn ask(&mut self, rows: &dyn Rows) -> Result<()> {
        if let Some(question) = self.question.take() {
            self.answer = Some(question(rows)?);
        }
        Ok(())
    }
}
