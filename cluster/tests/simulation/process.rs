//! Runs one simulation in a process of its own.
//!
//! Hash tables, ids, election timers and the runtime's choices all draw on the operating system's randomness, and some on
//! counters of the process. So the process is new, and its `getrandom` is replaced.

use std::collections::BTreeMap;
use std::io::Read;
use std::process::Command;
use std::sync::Mutex;

use crate::{SABOTAGE, Sabotage, counters};

const VARIABLE: &str = "TERRACE_SIMULATION";

static RANDOM: Mutex<Option<fastrand::Rng>> = Mutex::new(None);

#[derive(Clone, Copy)]
pub enum Run {
    Seed(u64, Option<Sabotage>),
    /// A cluster that grows to so many nodes.
    Scale(usize),
}

impl Run {
    /// The run's counters, or else all that it has printed.
    pub fn in_new_process(self) -> Result<BTreeMap<String, u64>, String> {
        let text = match self {
            Self::Seed(seed, None) => seed.to_string(),
            Self::Seed(seed, Some(sabotage)) => format!("{seed} {sabotage:?}"),
            Self::Scale(nodes) => format!("{nodes} nodes"),
        };
        let mut command = Command::new(std::env::current_exe().unwrap());
        let output = command.args(["--exact", "one_run", "--nocapture"]).env(VARIABLE, text).output().unwrap();
        let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        if output.status.success() { Ok(counters::parse(&printed)) } else { Err(printed) }
    }

    /// The run that this process is for. From now on it has no other randomness, and a panic in any task ends it.
    pub fn take_over_process() -> Self {
        let Ok(text) = std::env::var(VARIABLE) else { return Self::Seed(4, None) };
        let (number, rest) = text.split_once(' ').unwrap_or((&text, ""));
        let number = number.parse().unwrap();
        *RANDOM.lock().unwrap() = Some(fastrand::Rng::with_seed(number));
        fastrand::seed(number);
        counters::install();
        let print = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            print(panic);
            std::process::exit(1);
        }));
        match rest {
            "nodes" => Self::Scale(number as usize),
            _ => Self::Seed(number, SABOTAGE.into_iter().find(|sabotage| format!("{sabotage:?}") == rest)),
        }
    }
}

/// Takes the place of the C library's function.
#[expect(unsafe_code, reason = "the dependencies have no other seam for their randomness")]
#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: *mut u8, length: usize, _flags: u32) -> isize {
    if length > 0 {
        // SAFETY: the caller passes `length` bytes that may be written, as to the function that this replaces.
        let buffer = unsafe { std::slice::from_raw_parts_mut(buffer, length) };
        match &mut *RANDOM.lock().unwrap() {
            Some(random) => random.fill(buffer),
            None => std::fs::File::open("/dev/urandom").and_then(|mut file| file.read_exact(buffer)).unwrap(),
        }
    }
    length.cast_signed()
}
