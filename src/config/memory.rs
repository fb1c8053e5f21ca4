//! `limits.memory`, and how it is divided.

use std::path::Path;

use super::reader::Table;
use super::values::{size, text};

const MIB: usize = 1 << 20;
/// The program, its threads and the embedded store's pages.
const FIXED: usize = 36 * MIB;
const EACH_WORKER: usize = MIB;
/// What a cached key takes, with its usage, at the peak of a flush.
const KEY_BYTES: usize = 1 << 10;

#[derive(Clone, Copy, Debug)]
pub struct Memory {
    /// What the process stays under.
    pub limit: usize,
    /// What budgets and caches may hand out. The rest is for what they cannot see: freed memory that
    /// the allocator has not reused yet, and copies that last for one step.
    pub usable: usize,
    /// What a cached key takes. Its assertion takes as much again.
    pub key_bytes: usize,
}

impl Memory {
    pub(super) fn read(limits: &Table<'_>, workers: usize, signs: bool) -> Option<Self> {
        let given = limits.get("memory", |value| match text(value) {
            Ok(word) if word.eq_ignore_ascii_case("off") => Ok(None),
            _ => size(64 * MIB..=usize::MAX / 8)(value).map(Some),
        });
        // The cgroup also counts the kernel's socket buffers.
        let limit = given.unwrap_or_else(|| cgroup_limit(Path::new("/")).map(|all| all / 8 * 7))?;
        let usable = limit.saturating_sub(FIXED + workers * EACH_WORKER) / 16 * 9;
        Some(Self { limit, usable: usable.max(16 * MIB), key_bytes: KEY_BYTES << u8::from(signs) })
    }

    /// The admin listener's connections, and admin requests and answers.
    pub fn admin(self) -> usize {
        self.usable / 5
    }

    /// For each of the ops listener and the requests that take access away.
    pub fn small_part(self) -> usize {
        self.usable / 32
    }

    pub fn idle_upstreams(self) -> usize {
        self.usable / 16
    }

    /// API traffic, and the keys that are cached for it.
    pub fn traffic(self) -> usize {
        self.usable - self.admin() - 2 * self.small_part() - self.idle_upstreams()
    }

    pub fn most_keys(self) -> usize {
        self.traffic() / 3 * 2 / self.key_bytes
    }
}

/// The lowest limit on this process's cgroup or any above it, in version 1 or 2.
fn cgroup_limit(root: &Path) -> Option<usize> {
    let groups = std::fs::read_to_string(root.join("proc/self/cgroup")).ok()?;
    let limit = |line: &str| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        let (mount, file) = match controllers {
            "" => ("sys/fs/cgroup", "memory.max"),
            _ if controllers.split(',').any(|name| name == "memory") => {
                ("sys/fs/cgroup/memory", "memory.limit_in_bytes")
            }
            _ => return None,
        };
        // In a container, the mount may start at the container's own cgroup.
        let folders = Path::new(path.trim_start_matches('/')).ancestors();
        let read = |folder| std::fs::read_to_string(root.join(mount).join(folder).join(file)).ok();
        folders.filter_map(read).filter_map(|text| text.trim().parse::<usize>().ok()).min()
    };
    // Version 1 writes "none" as a huge number.
    groups.lines().filter_map(limit).min().filter(|limit| *limit < usize::MAX / 8)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit_with(groups: &str, files: &[(&str, &str)]) -> Option<usize> {
        let root = tempfile::tempdir().unwrap();
        let files = files.iter().map(|(name, text)| (format!("sys/fs/cgroup/{name}"), *text));
        for (name, text) in files.chain([("proc/self/cgroup".to_owned(), groups)]) {
            let path = root.path().join(name);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        }
        cgroup_limit(root.path())
    }

    #[test]
    fn the_lowest_limit_above_the_process_counts() {
        let files = [("pod/app/memory.max", "max\n"), ("pod/memory.max", "1000\n")];
        assert_eq!(limit_with("0::/pod/app\n", &files), Some(1000));
        assert_eq!(limit_with("0::/\n", &[("memory.max", "2000\n")]), Some(2000));
    }

    #[test]
    fn version_1_is_read_where_the_mount_starts_at_the_container() {
        let files = [("memory/memory.limit_in_bytes", "3000\n")];
        assert_eq!(limit_with("5:cpu:/\n4:memory:/docker/abc\n0::/\n", &files), Some(3000));
    }

    #[test]
    fn no_limit_is_none_in_either_version() {
        assert_eq!(limit_with("0::/\n", &[("memory.max", "max\n")]), None);
        let files = [("memory/memory.limit_in_bytes", "9223372036854771712\n")];
        assert_eq!(limit_with("4:memory:/\n", &files), None);
    }
}
