//! How much of everything.

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

pub struct Plan {
    pub is_tiny: bool,
    pub runs: usize,
    pub loads: [Load; 2],
    pub stream_bytes: u64,
    /// What goes over the slow link.
    pub relayed_bytes: u64,
    /// In the smaller of the trees that are made up.
    pub tree_files: usize,
    pub sparse_bytes: u64,
    /// In the folder with the source tree.
    pub small_file: &'static str,
    pub header_openings: u32,
    pub history_calls: usize,
    /// On the larger server. The smaller has a tenth, and an epoch touches a hundredth.
    pub objects: u64,
    pub probes: usize,
    pub tor_calls: usize,
}

pub struct Load {
    pub name: &'static str,
    pub size: usize,
    pub objects: usize,
    pub callers: usize,
    pub operations: usize,
    /// Calls that are made one at a time, for latency.
    pub lone_calls: usize,
}

impl Plan {
    pub fn new(tiny: bool, runs: Option<usize>, objects: Option<u64>) -> Self {
        let pick = |full: usize, little: usize| if tiny { little } else { full };
        let small = Load {
            name: "1 KiB",
            size: KIB,
            objects: pick(1000, 4),
            callers: pick(64, 4),
            operations: pick(4000, 12),
            lone_calls: pick(100, 2),
        };
        let large = Load {
            name: "1 MiB",
            size: MIB,
            objects: pick(100, 2),
            callers: pick(16, 2),
            operations: pick(300, 4),
            lone_calls: pick(20, 1),
        };
        Self {
            is_tiny: tiny,
            runs: runs.unwrap_or(pick(3, 1)).max(1),
            loads: [small, large],
            stream_bytes: pick(1024 * MIB, 9 * MIB) as u64,
            relayed_bytes: pick(256 * MIB, 9 * MIB) as u64,
            tree_files: pick(80_000, 40),
            sparse_bytes: pick(20 * 1024 * MIB, 9 * MIB) as u64,
            small_file: if tiny {
                "tree/0/0/0.txt"
            } else {
                "tree/drivers/net/ethernet/intel/e1000/Makefile"
            },
            header_openings: pick(500, 2) as u32,
            history_calls: pick(50_000, 40),
            objects: objects.unwrap_or(pick(1_000_000, 200) as u64).max(100),
            probes: pick(300, 3),
            tor_calls: pick(30, 1),
        }
    }
}
