//! Cassandra's jars, which Maven fetches once, and the Java command that runs from them.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, io};

use anyhow::{Context, Result, ensure};

use crate::files;

/// The release that is measured.
pub const VERSION: &str = "5.0.9";

/// The JDK's inner packages that Cassandra uses, by module.
const OPENED: [(&str, &str); 7] = [
    (
        "java.base",
        "java.io java.lang java.lang.module java.lang.reflect java.math java.net java.nio java.util \
         java.util.concurrent java.util.concurrent.atomic jdk.internal.loader jdk.internal.math jdk.internal.misc \
         jdk.internal.module jdk.internal.ref jdk.internal.reflect jdk.internal.util.jar sun.nio.ch",
    ),
    ("java.management", "com.sun.jmx.remote.security"),
    ("java.management.rmi", "com.sun.jmx.remote.internal.rmi"),
    ("java.rmi", "sun.rmi.registry sun.rmi.server"),
    ("java.sql", "java.sql"),
    ("jdk.management", "com.sun.management.internal"),
    ("jdk.unsupported", "sun.misc"),
];

/// A folder with Cassandra's jar and those that it needs.
pub struct Jars(PathBuf);

impl Jars {
    /// Uses the given folder or one in the user's cache, and has Maven fill it if it does not exist.
    pub fn fetch(folder: Option<&Path>) -> Result<Self> {
        let cache = env::var_os("XDG_CACHE_HOME").map(PathBuf::from).or_else(|| Some(env::home_dir()?.join(".cache")));
        let default = cache.map(|cache| cache.join(format!("cassandra-{VERSION}")));
        let folder = folder.map(Path::to_owned).or(default).context("there is no home folder; give --jars")?;
        let folder = std::path::absolute(folder)?;
        if !folder.exists() {
            download(&folder)?;
        }
        let jar = format!("cassandra-all-{VERSION}.jar");
        ensure!(folder.join(&jar).is_file(), "{} has no {jar}; give --jars a folder to create", folder.display());
        Ok(Self(folder))
    }

    /// `java`, with the class path and the access that both the server and its tools need.
    pub fn java(&self) -> Command {
        let mut java = Command::new("java");
        java.arg("-cp").arg(self.0.join("*")).arg("-Djava.net.preferIPv4Stack=true");
        for (module, packages) in OPENED {
            java.args(packages.split(' ').map(|package| format!("--add-opens={module}/{package}=ALL-UNNAMED")));
        }
        java
    }

    /// The agent with which Cassandra measures its objects.
    pub fn agent(&self) -> Result<PathBuf> {
        let is_agent =
            |path: &PathBuf| path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"jamm-"));
        let agent = files::under(&self.0)?.into_iter().map(|(path, _)| path).find(is_agent);
        agent.with_context(|| format!("{} has no jamm jar; remove it to fetch the jars again", self.0.display()))
    }
}

/// Has Maven fetch the jars. `folder` is created atomically, by a rename.
fn download(folder: &Path) -> Result<()> {
    eprintln!("fetching Cassandra {VERSION} into {}", folder.display());
    let work = files::scratch(folder.parent().context("the root cannot hold the jars")?, "maven-")?;
    let artifact = |group: &str, name: &str, version: &str| {
        format!("<groupId>{group}</groupId><artifactId>{name}</artifactId><version>{version}</version>")
    };
    let (own, wanted) = (artifact("terrace", "bench", "0"), artifact("org.apache.cassandra", "cassandra-all", VERSION));
    let dependencies = format!("<dependencies><dependency>{wanted}</dependency></dependencies>");
    let project = format!("<project><modelVersion>4.0.0</modelVersion>{own}{dependencies}</project>");
    fs::write(work.path().join("pom.xml"), project)?;

    let mut maven = Command::new("mvn");
    maven.args(["--quiet", "--batch-mode", "dependency:copy-dependencies"]).current_dir(&work).stdout(io::stderr());
    let status = maven.status().context("cannot run mvn; install Maven and JDK 17")?;
    ensure!(status.success(), "Maven could not fetch Cassandra: {status}");
    Ok(fs::rename(work.path().join("target/dependency"), folder)?)
}
