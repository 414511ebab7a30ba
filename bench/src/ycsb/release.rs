//! A YCSB release on disk, and the Java processes that run from it.
//!
//! Java is called directly, because YCSB's launcher needs Python 2. The release has no SLF4J backend, so its driver's
//! errors would go nowhere; a small one is compiled and put first on the class path. Nothing in the release changes.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};

use anyhow::{Context, Result, ensure};

use super::log;
use crate::process::Process;

const SOURCES: [(&str, &str); 2] = [
    ("Execute.java", include_str!("../../java/Execute.java")),
    ("StaticLoggerBinder.java", include_str!("../../java/org/slf4j/impl/StaticLoggerBinder.java")),
];

/// A callback for each line that a process prints.
pub type Watcher<'a> = &'a mut dyn FnMut(&Process, &str) -> Result<()>;

/// Fails unless the folder holds a release.
pub fn check(folder: &Path) -> Result<()> {
    ensure!(
        folder.join("lib/core-0.17.0.jar").is_file(),
        "{} is not the folder of a YCSB 0.17.0 release: it has no lib/core-0.17.0.jar",
        folder.display()
    );
    Ok(())
}

/// A release that is ready to run.
pub struct Release {
    workloads: PathBuf,
    logs: PathBuf,
    class_path: OsString,
}

impl Release {
    /// Opens the full release or that of the Cassandra binding alone, which keeps all its jars in `lib`.
    pub fn open(folder: &Path, logs: &Path) -> Result<Self> {
        check(folder)?;
        let classes = logs.join("classes");
        fs::create_dir_all(&classes).with_context(|| format!("cannot create {}", classes.display()))?;
        let class_path = [classes.clone(), folder.join("lib/*"), folder.join("cassandra-binding/lib/*")];
        let class_path = std::env::join_paths(class_path)?;
        let release = Self { workloads: folder.join("workloads"), logs: logs.to_owned(), class_path };

        let mut javac = release.command("javac");
        javac.arg("-d").arg(&classes);
        for (name, source) in SOURCES {
            fs::write(classes.join(name), source)?;
            javac.arg(classes.join(name));
        }
        release.run("javac", javac, &mut |_, _| Ok(()))?;
        Ok(release)
    }

    /// Runs CQL statements through the release's driver.
    pub fn execute(&self, address: SocketAddr, statements: &[String]) -> Result<()> {
        let mut java = self.command("java");
        java.args(["Execute", &address.ip().to_string(), &address.port().to_string()]).args(statements);
        self.run("schema", java, &mut |_, _| Ok(())).map(drop)
    }

    /// Runs YCSB's client, and returns what it printed.
    pub fn client(
        &self,
        name: &str,
        mode: &str,
        workload: &str,
        properties: &[String],
        watch: Watcher<'_>,
    ) -> Result<String> {
        let mut java = self.command("java");
        java.args(["site.ycsb.Client", "-db", "site.ycsb.db.CassandraCQLClient", "-s", mode]);
        java.arg("-P").arg(self.workloads.join(workload));
        java.args(properties.iter().flat_map(|property| ["-p", property]));
        self.run(name, java, watch)
    }

    /// Where everything that the step of this name printed is kept.
    pub fn log_path(&self, name: &str) -> PathBuf {
        self.logs.join(format!("{name}.log"))
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.arg("-cp").arg(&self.class_path);
        command
    }

    /// Runs a step to its end, and returns its log if that shows no error.
    fn run(&self, name: &str, command: Command, watch: Watcher<'_>) -> Result<String> {
        let path = self.log_path(name);
        let file = File::create(&path).with_context(|| format!("cannot create {}", path.display()))?;
        let status = follow(command, file, watch)?;
        let output = String::from_utf8_lossy(&fs::read(&path)?).into_owned();
        log::warnings(&output).for_each(|warning| eprintln!("{name}: {warning}"));
        log::check(&output).with_context(|| format!("{name} logged an error; see {}", path.display()))?;
        ensure!(status.success(), "{name} ended with {status}; see {}", path.display());
        Ok(output)
    }
}

/// Runs a command, and passes all that it prints to a file and a watcher. If either fails, the command is killed.
fn follow(mut command: Command, mut file: File, watch: Watcher<'_>) -> Result<ExitStatus> {
    let (output, input) = io::pipe()?;
    let mut child = command.stdout(input.try_clone()?).stderr(input).spawn().with_context(|| {
        format!("cannot run {}; install a JDK and put it on the PATH", command.get_program().display())
    })?;
    // `command` holds the pipe's writing end, which would keep the reader from seeing the end.
    drop(command);
    let process = Process::with_id(child.id());
    let followed = BufReader::new(output).split(b'\n').try_for_each(|line| {
        let line = line?;
        watch(&process, &String::from_utf8_lossy(&line))?;
        anyhow::Ok(file.write_all(&[&line[..], b"\n"].concat())?)
    });
    if followed.is_err() {
        child.kill()?;
    }
    let status = child.wait()?;
    followed.map(|()| status)
}
