//! Running the library on worker threads while the calling thread serves Python.
//!
//! Each call has a thread pool to itself, so calls can nest and a forked child never waits for its parent's
//! threads. Workers never take the GIL: the caller reports their progress, looks for Ctrl-C, and runs the
//! user's functions for them.

use std::cell::{Cell, OnceCell};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use proxfold::{Error, Event, Observer, Result, Workbench};
use pyo3::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

/// How often the caller reports and looks for signals.
const TICK: Duration = Duration::from_millis(50);
/// How long cancelled work may take to stop before it is left to end by itself.
const GRACE: Duration = Duration::from_millis(400);
const MOST_IDLE_CREWS: usize = 4;

pub static WORKBENCH: LazyLock<Workbench> = LazyLock::new(|| Workbench::new().with_observer(Relay));

/// Locked only under the GIL.
static IDLE: Mutex<Vec<Crew>> = Mutex::new(Vec::new());

thread_local! {
    static LINE: OnceCell<Arc<Line>> = const { OnceCell::new() };
    static IS_OWN_POOL: Cell<bool> = const { Cell::new(false) };
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The library's error as the package's exception.
pub fn raised(error: Error) -> PyErr {
    Python::attach(|py| {
        let arguments = (format!("{:?}", error.kind()), error.to_string());
        let made =
            py.import("proxfold._errors").and_then(|module| module.call_method1("translate", arguments));
        made.map_or_else(|failure| failure, PyErr::from_value)
    })
}

/// The kind, the text, the steps done, the steps in all and the detail.
type Told = (&'static str, String, u64, u64, String);
type Errand = Box<dyn FnOnce(Python<'_>) -> PyResult<()> + Send>;

enum Message {
    Errand(Errand),
    Done,
}

/// What a pool's workers share with their caller.
struct Line {
    cancelled: AtomicBool,
    events: Mutex<Vec<Told>>,
    sender: Sender<Message>,
}

fn on_line<T>(with: impl FnOnce(&Line) -> T) -> Option<T> {
    LINE.with(|line| line.get().map(|line| with(line)))
}

/// Passes events to whichever call the present thread works for, since models outlive the call that made them.
struct Relay;

impl Observer for Relay {
    fn observe(&self, event: Event<'_>) {
        let (kind, text, done, total, detail) = match event {
            Event::Progress { task, done, total, detail } => ("progress", task, done, total, detail),
            Event::Finished(task) => ("finished", task, 0, 0, ""),
            Event::Note(text) => ("note", text, 0, 0, ""),
            Event::Warning(text) => ("warning", text, 0, 0, ""),
            _ => return,
        };
        on_line(|line| {
            let mut events = lock(&line.events);
            events.pop_if(|last| last.0 == "progress" && last.1 == text);
            events.push((kind, text.to_owned(), done, total, detail.to_owned()));
        });
    }

    fn is_cancelled(&self) -> bool {
        on_line(|line| line.cancelled.load(Ordering::Relaxed)).unwrap_or(false)
    }
}

/// From a worker, has the calling thread run Python code. If that raises, the call is cancelled and raises the same.
pub fn ask<T: Send + 'static>(errand: impl FnOnce(Python<'_>) -> PyResult<T> + Send + 'static) -> Option<T> {
    let (reply, answer) = mpsc::channel();
    let errand: Errand = Box::new(move |py| errand(py).map(|value| drop(reply.send(value))));
    on_line(|line| line.sender.send(Message::Errand(errand)))?.ok()?;
    answer.recv().ok()
}

struct Crew {
    pool: ThreadPool,
    line: Arc<Line>,
    inbox: Receiver<Message>,
    threads: usize,
    process: u32,
}

impl Crew {
    fn hire(threads: usize) -> Result<Self> {
        let (mut idle, process) = (lock(&IDLE), std::process::id());
        if idle.first().is_some_and(|crew| crew.process != process) {
            // The threads stayed behind in the parent, and may have held any of these locks.
            std::mem::forget(std::mem::take(&mut *idle));
        }
        if let Some(at) = idle.iter().rposition(|crew| crew.threads == threads) {
            return Ok(idle.remove(at));
        }
        let (sender, inbox) = mpsc::channel();
        let line = Arc::new(Line { cancelled: AtomicBool::new(false), events: Mutex::default(), sender });
        let shared = line.clone();
        let pool = ThreadPoolBuilder::new()
            .num_threads(threads)
            .stack_size(8 << 20)
            .start_handler(move |_| LINE.with(|line| drop(line.set(shared.clone()))))
            .build()
            .map_err(|cause| Error::failure(format!("cannot start the worker threads: {cause}")))?;
        Ok(Self { pool, line, inbox, threads, process })
    }

    fn release(self) {
        let mut idle = lock(&IDLE);
        if idle.len() == MOST_IDLE_CREWS {
            idle.remove(0);
        }
        idle.push(self);
    }

    /// Returns once the job is done, or with the first exception.
    fn serve(&mut self, report: &Bound<'_, PyAny>) -> PyResult<()> {
        let py = report.py();
        loop {
            let inbox = &mut self.inbox;
            let message = py.detach(move || inbox.recv_timeout(TICK).ok());
            py.check_signals()?;
            let events = std::mem::take(&mut *lock(&self.line.events));
            if !report.is_none() {
                events.into_iter().try_for_each(|event| report.call1(event).map(drop))?;
            }
            match message {
                Some(Message::Errand(errand)) => errand(py)?,
                Some(Message::Done) => return Ok(()),
                None => {}
            }
        }
    }

    /// Stops the job, and gives it a moment to leave its files in order.
    fn dismiss<T>(self, outcome: &Receiver<T>) {
        self.line.cancelled.store(true, Ordering::Relaxed);
        // Workers that wait for an errand see that it will not be run.
        drop(self.inbox);
        drop(outcome.recv_timeout(GRACE));
    }
}

fn contained<T>(job: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(job)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or_else(|| panic.downcast_ref::<&str>().copied());
        Err(Error::failure(format!("internal error: {}", text.unwrap_or("a panic"))))
    })
}

/// The number of threads, with 0 for all cores, and the function that is told of events, or `None`.
#[derive(FromPyObject)]
pub struct Call<'py>(usize, Bound<'py, PyAny>);

impl<'py> Call<'py> {
    pub fn py(&self) -> Python<'py> {
        self.1.py()
    }

    pub fn run<T: Send + 'static>(&self, job: impl FnOnce() -> Result<T> + Send + 'static) -> PyResult<T> {
        let mut crew = Crew::hire(self.0).map_err(raised)?;
        let ((reply, outcome), sender) = (mpsc::channel(), crew.line.sender.clone());
        crew.pool.spawn(move || {
            drop(reply.send(contained(job)));
            drop(sender.send(Message::Done));
        });
        if let Err(exception) = crew.serve(&self.1) {
            self.py().detach(move || crew.dismiss(&outcome));
            return Err(exception);
        }
        crew.release();
        outcome.recv().unwrap_or_else(|_| Err(Error::failure("the work was lost"))).map_err(raised)
    }
}

/// Runs a short job on the calling thread, which spares waking a worker. It reports nothing.
pub fn run_here<T: Send>(py: Python<'_>, job: impl FnOnce() -> Result<T> + Send) -> PyResult<T> {
    if !IS_OWN_POOL.replace(true) {
        // As the only worker of a pool, the thread keeps clear of rayon's global one, which no fork survives.
        std::mem::forget(ThreadPoolBuilder::new().num_threads(1).use_current_thread().build());
    }
    py.detach(|| contained(job)).map_err(raised)
}
