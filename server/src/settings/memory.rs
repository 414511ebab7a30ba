//! How much memory this process may use: the machine's, or less where a cgroup says so.

use std::path::Path;

/// What is assumed where there is no `/proc`.
const FALLBACK: usize = 2 << 30;

/// Whether `memory` is small next to the few hundred MiB that the largest requests briefly take.
pub fn is_tight(memory: usize) -> bool {
    memory < 1 << 30
}

/// The memory available, in bytes.
pub fn available() -> usize {
    available_from(|path| std::fs::read_to_string(path).ok())
}

fn available_from(read: impl Fn(&Path) -> Option<String>) -> usize {
    let machine = read("/proc/meminfo".as_ref()).and_then(|info| {
        let kibibytes = info.lines().find_map(|line| line.strip_prefix("MemTotal:"))?;
        kibibytes.trim().strip_suffix(" kB")?.parse::<usize>().ok()?.checked_mul(1024)
    });
    let mut least = machine.unwrap_or(FALLBACK);

    // Each line is `id:controllers:path`, and version 2 names no controllers.
    for line in read("/proc/self/cgroup".as_ref()).unwrap_or_default().lines() {
        let Some((controllers, group)) = line.split_once(':').and_then(|(_, rest)| rest.split_once(":/")) else {
            continue;
        };
        let (mount, files): (_, &[_]) = match controllers {
            "" => ("/sys/fs/cgroup", &["memory.max", "memory.high"]),
            _ if controllers.split(',').any(|name| name == "memory") => {
                ("/sys/fs/cgroup/memory", &["memory.limit_in_bytes"])
            }
            _ => continue,
        };
        // Any ancestor can set a limit. In a container, the mount's root is often the only one to be seen.
        for group in Path::new(group).ancestors() {
            let limit = |file| read(&Path::new(mount).join(group).join(file))?.trim().parse().ok();
            least = files.iter().filter_map(limit).fold(least, usize::min);
        }
    }
    least
}

#[cfg(test)]
mod tests {
    use super::*;

    fn available_with(files: &[(&str, &str)]) -> usize {
        let files = [files, &[("/proc/meminfo", "MemTotal:    1000 kB\nMemFree:  10 kB\n")]].concat();
        available_from(|path| files.iter().find(|file| Path::new(file.0) == path).map(|file| file.1.to_owned()))
    }

    #[test]
    fn the_least_limit_on_the_way_to_the_root_counts() {
        let cgroup = ("/proc/self/cgroup", "0::/a/b\n");
        let unlimited = ("/sys/fs/cgroup/a/b/memory.max", "max\n");
        assert_eq!(available_with(&[cgroup, unlimited]), 1_024_000);
        assert_eq!(available_with(&[cgroup, unlimited, ("/sys/fs/cgroup/a/memory.max", "4096\n")]), 4096);
    }

    #[test]
    fn a_version_1_container_sees_its_limit_at_the_root() {
        let cgroup = ("/proc/self/cgroup", "5:cpu,cpuacct:/docker/1\n4:memory:/docker/1\n");
        assert_eq!(available_with(&[cgroup, ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "8192\n")]), 8192);
    }
}
