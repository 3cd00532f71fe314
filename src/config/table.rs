//! The table of parameters. The builder, the environment, files and the manual all come from it.

use super::tuning::Tuning;
use super::value::Form;

/// Only this many letters of a name are compared. Every parameter's name is shorter.
const NAME_MAX: usize = 64;

pub(super) struct Parameter {
    pub(super) name: &'static str,
    /// Oracle's name for it, if it has another.
    pub(super) oracle: &'static str,
    pub(super) form: Form,
}

/// Hands the rows to the macro `$make`. Each row is `Id name "ORACLE" form, "default", "meaning"`, and then its
/// builder method if that is plain.
macro_rules! each_parameter {
    ($make:ident) => { $make! {
        Name instance_name "INSTANCE_NAME" Form::Text, "none",
            "The instance's name in reports and errors. It cannot change.",
            fn name(name: impl Into<String>) => Value::Text(name.into());
        Target memory_target "MEMORY_TARGET" Form::Budget, "75% of a container, else 25% of the machine",
            "The bytes that the instance aims to stay under. Caches shrink and work areas spill for it.",
            fn target(bytes: usize) => Value::Number(bytes as u64);
        Limit memory_limit "MEMORY_MAX_TARGET" Form::Limit, "none",
            "The bytes past which the instance refuses.",
            fn limit(bytes: usize) => Value::Number(bytes as u64);
        AggregateLimit aggregate_limit "PGA_AGGREGATE_LIMIT" Form::Limit, "none",
            "The most that all sessions, threads and work areas may hold. Past it, the largest session is told to end.",
            fn aggregate_limit(bytes: usize) => Value::Number(bytes as u64);
        Background background "" Form::Switch, "on",
            "Whether the process may have its one background thread. A tenant cannot set it.";
        HugePages huge_pages "USE_LARGE_PAGES" Form::Switch, "on",
            "Whether memory that is being filled gets transparent huge pages. A tenant cannot set it.",
            fn huge_pages(on: bool) => Value::Number(on.into());
        LockMemory lock_memory "LOCK_SGA" Form::Switch, "off",
            "Whether the heap, and with it the SGA, is kept out of swap. The system must allow the target. \
             A tenant cannot set it.",
            fn lock_memory(on: bool) => Value::Number(on.into());

        Tuning tuning "" Form::Choice(Tuning::WORDS), "`shared_automatic` with an SGA or PGA target, else `automatic`",
            "What sets the components' sizes: `automatic`, `shared_automatic` or `manual` (also `off`).",
            fn tuning(mode: Tuning) => Value::Number(mode as u64);
        TuningInterval tuning_interval "" Form::Time, "100 ms",
            "The time between the tuner's steps. With 0 it steps only by hand.",
            fn tuning_interval(interval: Duration) => Value::Time(interval);
        Advice advice "DB_CACHE_ADVICE" Form::Switch, "on",
            "Whether misses and spills are estimated for other sizes. Without that the tuner moves nothing.",
            fn advice(on: bool) => Value::Number(on.into());
        SavedSizes saved_sizes "SPFILE" Form::Path, "none",
            "The file in which tuned sizes are kept for the next start.",
            fn saved_sizes(file: impl Into<std::path::PathBuf>) => Value::Paths(vec![file.into()]);

        SgaTarget sga_target "SGA_TARGET" Form::Part, "none",
            "The bytes that pools, buffer caches and redo buffers have together.",
            fn sga_target(bytes: usize) => Value::Number(bytes as u64);
        SgaMax sga_max_size "SGA_MAX_SIZE" Form::Part, "none",
            "The most that the SGA and its target may become. At the start it is raised to fit them.",
            fn sga_max_size(bytes: usize) => Value::Number(bytes as u64);
        SharedPool shared_pool_size "SHARED_POOL_SIZE" Form::Part, "none",
            "The floor of the shared pool, which holds the caches.",
            fn shared_pool_size(bytes: usize) => Value::Number(bytes as u64);
        LargePool large_pool_size "LARGE_POOL_SIZE" Form::Part, "none",
            "The floor of the large pool.",
            fn large_pool_size(bytes: usize) => Value::Number(bytes as u64);
        OpenCursors open_cursors "OPEN_CURSORS" Form::Count, "50",
            "The most cursors that a session may have open.",
            fn open_cursors(count: usize) => Value::Number(count as u64);

        AdmissionTimeout admission_timeout "" Form::Time, "10 s",
            "How long a session waits to be admitted before it is shed. With 0 it does not wait.",
            fn admission_timeout(timeout: Duration) => Value::Time(timeout);
        AdmissionQueue admission_queue "" Form::Count, "10000",
            "The most sessions that may wait to be admitted. Further ones are shed.",
            fn admission_queue(count: usize) => Value::Number(count as u64);
        OverflowQuota overflow_quota "" Form::Disk, "none, which turns overflow off",
            "The most that sessions past their limits may put into a temp file, in place of memory. A tenant cannot set it.",
            fn overflow_quota(bytes: u64) => Value::Number(bytes);

        PgaTarget pga_target "PGA_AGGREGATE_TARGET" Form::Part, "none",
            "The bytes that threads, dedicated sessions and work areas aim to stay under. Work areas spill for it.",
            fn pga_target(bytes: usize) => Value::Number(bytes as u64);
        AreaPolicy work_area_policy "WORKAREA_SIZE_POLICY" Form::Choice(&[&["automatic", "auto"], &["manual"]]), "`automatic`",
            "Whether work areas share the PGA (`automatic`), or each has `work_area_size` (`manual`).";
        AreaSize work_area_size "SORT_AREA_SIZE" Form::Bytes, "1 MiB",
            "The size of a work area under the manual policy.";
        AreaRetained work_area_retained_size "SORT_AREA_RETAINED_SIZE" Form::Bytes, "`work_area_size`",
            "The most that a finished sort keeps under the manual policy.";
        TempFolders temp_folders "TEMP_TABLESPACES" Form::Paths, "the system's",
            "The folders to which work areas spill. The overflow file is in the first that suits it.",
            fn temp_folders(folders: impl IntoIterator<Item: Into<std::path::PathBuf>>) =>
                Value::Paths(folders.into_iter().map(Into::into).collect());
        TempQuota temp_quota "" Form::Disk, "none",
            "The most that the temp files may hold together.",
            fn temp_quota(bytes: u64) => Value::Number(bytes);
        TempExtent temp_extent_size "" Form::Bytes, "growing from 64 KiB to 64 MiB",
            "The size of every extent in the temp files: a multiple of 64 KiB, up to 64 MiB.",
            fn temp_extent_size(bytes: usize) => Value::Number(bytes as u64);

        BlockSize block_size "DB_BLOCK_SIZE" Form::Bytes, "8 KiB",
            "The standard size of a block: 2, 4, 8, 16 or 32 KiB. It cannot change while a file is open.",
            fn block_size(bytes: usize) => Value::Number(bytes as u64);
        BufferCache buffer_cache_size "DB_CACHE_SIZE" Form::Part, "none",
            "The floor of the default buffer cache.",
            fn buffer_cache_size(bytes: usize) => Value::Number(bytes as u64);
        KeepCache keep_cache_size "DB_KEEP_CACHE_SIZE" Form::Part, "none",
            "The size of the KEEP buffer cache.",
            fn keep_cache_size(bytes: usize) => Value::Number(bytes as u64);
        RecycleCache recycle_cache_size "DB_RECYCLE_CACHE_SIZE" Form::Part, "none",
            "The size of the RECYCLE buffer cache.",
            fn recycle_cache_size(bytes: usize) => Value::Number(bytes as u64);
        Cache2k cache_2k_size "DB_2K_CACHE_SIZE" Form::Part, "none",
            "The size of the cache for 2 KiB blocks, unless they are the standard.",
            fn cache_2k_size(bytes: usize) => Value::Number(bytes as u64);
        Cache4k cache_4k_size "DB_4K_CACHE_SIZE" Form::Part, "none",
            "The same for 4 KiB blocks.",
            fn cache_4k_size(bytes: usize) => Value::Number(bytes as u64);
        Cache8k cache_8k_size "DB_8K_CACHE_SIZE" Form::Part, "none",
            "The same for 8 KiB blocks.",
            fn cache_8k_size(bytes: usize) => Value::Number(bytes as u64);
        Cache16k cache_16k_size "DB_16K_CACHE_SIZE" Form::Part, "none",
            "The same for 16 KiB blocks.",
            fn cache_16k_size(bytes: usize) => Value::Number(bytes as u64);
        Cache32k cache_32k_size "DB_32K_CACHE_SIZE" Form::Part, "none",
            "The same for 32 KiB blocks.",
            fn cache_32k_size(bytes: usize) => Value::Number(bytes as u64);
        RedoBuffer redo_buffer_size "LOG_BUFFER" Form::Bytes, "128 KiB for each CPU, and at least 512 KiB",
            "The size of each redo buffer, from 4 KiB to 1 GiB.",
            fn redo_buffer_size(bytes: usize) => Value::Number(bytes as u64);
    } };
}
pub(super) use each_parameter;

macro_rules! table {
    ($($id:ident $name:ident $oracle:tt $form:expr, $default:literal, $meaning:literal
        $(, fn $method:ident($argument:ident: $type:ty) => $value:expr)?;)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Id {
            $($id,)+
        }

        pub(super) const COUNT: usize = [$(Id::$id),+].len();
        pub(super) static ALL: [Id; COUNT] = [$(Id::$id),+];
        static TABLE: [Parameter; COUNT] = [$(Parameter { name: stringify!($name), oracle: $oracle, form: $form }),+];

        #[cfg(all(test, not(granule_loom)))]
        const MANUAL: [(&str, &str); COUNT] = [$(($default, $meaning)),+];
    };
}

each_parameter!(table);

impl Id {
    pub(super) fn parameter(self) -> &'static Parameter {
        &TABLE[self as usize]
    }

    pub(crate) fn name(self) -> &'static str {
        self.parameter().name
    }

    /// The parameter of this name, in any letter case. The error is the nearest one, and how many
    /// letters are wrong. This does not allocate.
    pub(super) fn find(name: &str) -> Result<Self, (Self, usize)> {
        let mut letters = [0; NAME_MAX];
        for (letter, byte) in letters.iter_mut().zip(name.bytes()) {
            *letter = if matches!(byte, b'-' | b' ') { b'_' } else { byte.to_ascii_lowercase() };
        }
        let name = &letters[..name.len().min(NAME_MAX)];
        if let Some(&id) = ALL.iter().find(|id| id.name().as_bytes() == name) {
            return Ok(id);
        }
        let name = name.strip_prefix(b"granule_").unwrap_or(name);
        let distance = |id: Self| {
            let Parameter { name: ours, oracle, .. } = id.parameter();
            // A word that was left out at either end counts as one mistake.
            let part = ours.as_bytes().strip_suffix(name).is_some_and(|rest| rest.ends_with(b"_"))
                || ours.as_bytes().strip_prefix(name).is_some_and(|rest| rest.starts_with(b"_"));
            let names = [ours, oracle].into_iter().filter(|known| !known.is_empty());
            names.map(|known| edits(name, known)).chain(part.then_some(1)).min().unwrap_or(0)
        };
        Err(ALL.iter().map(|&id| (id, distance(id))).min_by_key(|(_, distance)| *distance).unwrap_or((Self::Name, 0)))
    }
}

/// The letters to add, drop or change to make `text` into `known`. Only the start of a long text counts.
pub(super) fn edits(text: &[u8], known: &str) -> usize {
    let mut row: [usize; NAME_MAX] = std::array::from_fn(|at| at);
    for letter in text.iter().take(NAME_MAX) {
        let mut diagonal = row[0];
        row[0] += 1;
        for (at, other) in known.bytes().enumerate() {
            let change = diagonal + usize::from(!letter.eq_ignore_ascii_case(&other));
            diagonal = row[at + 1];
            row[at + 1] = change.min(diagonal + 1).min(row[at] + 1);
        }
    }
    row[known.len()]
}

#[cfg(all(test, not(granule_loom)))]
mod tests {
    use super::*;

    #[test]
    fn the_manual_has_exactly_this_table() {
        let mut table = String::from("| parameter | meaning | default | Oracle |\n|---|---|---|---|\n");
        for (Parameter { name, oracle, .. }, (default, meaning)) in TABLE.iter().zip(MANUAL) {
            table += &format!("| `{name}` | {meaning} | {default} | {oracle} |\n");
        }
        let manual = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/parameters.md")).unwrap();
        assert!(manual.replace('\r', "").contains(&format!("{table}\n")), "docs/parameters.md should have:\n{table}");
    }

    #[test]
    fn the_allocator_reads_names_of_this_table() {
        let names = [Id::Target, Id::Limit, Id::Background, Id::HugePages]
            .map(|id| format!("GRANULE_{}", id.name().to_uppercase()));
        assert_eq!(crate::config::startup::VARIABLES.map(|name| name.to_str().unwrap()), names);
    }
}
