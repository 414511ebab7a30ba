//! Every setting's key, with the line that `terrace config` prints above it.

pub const DESCRIPTIONS: &[(&str, &str)] = &[
    ("listen", "Where CQL is served"),
    ("admin_listen", "Where metrics, the status page and the admin API are served"),
    ("cluster_name", "The cluster's name, as drivers are told"),
    ("datacenter", "This node's datacenter, as drivers are told"),
    ("rack", "This node's rack, as drivers are told"),
    ("threads", "Threads that serve connections"),
    ("log_level", "error, warn, info or debug"),
    ("log_format", "text, or json for one object a line"),
    ("slow_query_threshold", "Reads and writes that take longer are logged; 0 for none"),
    ("cassandra.ignore", "The keys of a cassandra.yaml to leave out, separated by commas"),
    ("data_dir", "SSTables, the manifest and snapshots: the slow, large device"),
    ("commitlog.dir", "The commit log"),
    ("commitlog.sync", "group acknowledges a write once it is synced; periodic once the operating system has it"),
    ("commitlog.sync_period", "How often periodic syncs"),
    ("commitlog.segment_size", "The most that is preallocated for one file of the log"),
    ("memtable.size", "The budget for all memtables"),
    ("cache.ram_size", "The RAM tier of the row cache; 0 turns it off"),
    ("cache.ssd_dir", "The SSD tier of the row cache: the fast device"),
    ("cache.ssd_size", "The most that the SSD tier takes; 0 turns it off"),
    ("cache.admission", "When a row goes to the SSD tier: general, long_tail, recent or mixed"),
    ("cache.read_threshold", "The reads that admit a row to the SSD tier, in place of the preset's; 0 for never"),
    ("cache.write_threshold", "The writes that admit a row to the SSD tier, in place of the preset's; 0 for never"),
    ("cache.collection", "How the SSD tier frees a segment: silent, copy_all or watermarks"),
    ("cache.high_watermark", "With watermarks: how full the SSD tier is when it starts to evict"),
    ("cache.low_watermark", "With watermarks: how full it is when it stops"),
    ("cache.spare_recent", "With watermarks: a row that was read no longer ago is not evicted"),
    ("cache.ssd_daily_writes", "The most that the SSD tier writes in a day; 0 for no limit"),
    ("cache.write_back_size", "The most fresh SSTables on the fast device, which then must not be lost; 0 for none"),
    ("catalogue.dir", "The schema catalogue, which must not be lost"),
    ("sstable.block_size", "The size of a block before compression"),
    ("sstable.index_cache_size", "The budget for the summaries, filters and index pages of SSTables"),
    ("sstable.read_threads", "The most reads in flight on each device"),
    ("compaction.threads", "How many threads compact at once"),
    ("compaction.throughput", "The most bytes that compaction reads in a second; 0 for no limit"),
    ("backup.url", "Where backups go: file:///path or s3://bucket/prefix. With it, the log is archived continuously"),
    ("backup.endpoint", "The URL of an S3 store other than Amazon's"),
    ("backup.region", "The bucket's region"),
    ("backup.period", "The time from one backup to the next; 0 for only when asked"),
    ("backup.archive_period", "How often the log is archived"),
    ("backup.keep", "How far back a restore can go; 0 for ever"),
    ("backup.rate", "The most bytes of SSTables that a node uploads in a second; 0 for no limit"),
    ("backup.log_size", "The most of its commit log that a node keeps while that cannot be archived"),
    ("scrub.period", "Every SSTable is read, and the replicas of every slice compared, once in this time; 0 is never"),
    ("snapshot.auto", "Whether DROP and TRUNCATE take a snapshot first"),
    ("snapshot.auto_ttl", "For how long those snapshots are kept; 0 for ever"),
    ("limits.max_connections", "Further connections are refused"),
    ("limits.max_frame_size", "The largest request"),
    ("limits.max_mutation_size", "The largest write"),
    ("limits.prepared_size", "The budget for prepared statements"),
    ("limits.read_timeout", "The time for a SELECT, or one page of it"),
    ("limits.write_timeout", "The time for any other statement but TRUNCATE"),
    ("limits.truncate_timeout", "The time for TRUNCATE"),
    ("limits.batch_warn_size", "A larger batch over several partitions draws a warning"),
    ("limits.batch_fail_size", "A larger batch over several partitions is refused"),
    ("limits.unlogged_batch_warn_partitions", "An unlogged batch over more partitions draws a warning"),
    ("limits.requests_per_connection", "A connection with this many waiting requests is not read"),
    ("limits.in_flight_size", "The budget for the waiting requests of all connections"),
    ("limits.result_size", "The budget for large results"),
    ("limits.unread_size", "The budget for responses that clients have not read"),
    ("limits.stall_timeout", "A client that stalls for this long is closed, if others need its memory"),
    ("guardrails.drop_truncate_table", "Whether anyone but a superuser may drop or truncate a table"),
    ("guardrails.drop_keyspace", "Whether anyone but a superuser may drop a keyspace"),
    ("auth.enabled", "Password logins and permissions"),
    ("auth.superuser_password", "The first password of the role cassandra"),
    ("auth.reset_superuser", "For a lost password: each start gives cassandra that password again"),
    ("auth.hash_cost", "The bcrypt cost of new passwords"),
    ("auth.login_timeout", "A connection that has not logged in by then is closed"),
    ("auth.admin_token", "The admin port's credential; made in data_dir if one is needed"),
    ("tls.cert", "A PEM file with the server's certificate, which turns TLS on"),
    ("tls.key", "A PEM file with its key"),
    ("tls.client_ca", "A PEM file with each client's certificate, or with the authority that signed it"),
    ("tls.handshake_timeout", "A connection that has not finished its handshake by then is closed"),
    ("cluster.listen", "Where this node listens for other nodes, which makes it a node of a cluster"),
    ("cluster.announce", "The host and port at which other nodes are told to reach this one, if not cluster.listen"),
    ("cluster.seeds", "The cluster.listen of some nodes, separated by commas; the first founds the cluster"),
    ("cluster.secret", "What every node must know"),
    ("cluster.tls", "Whether links between nodes are encrypted"),
    ("cluster.client_address", "Where drivers are told to reach this node, if not at listen"),
    ("cluster.tier", "hdd keeps data; ssd only caches that of the others, and serves their reads"),
    (
        "cluster.capacity",
        "This node's weight when it joins, if not the size of its data disk, or of an SSD node's tier",
    ),
    ("cluster.slices", "Into how many slices a founder cuts the token space at first"),
    ("cluster.slice_size", "A keyspace's slices are split once their SSTables are larger than this on average"),
    (
        "cluster.transfer_rate",
        "The most bytes a second that this node sends, and receives, of moving slices; 0 is no limit",
    ),
    ("cluster.sleep_after", "A group that has been idle for this long stops its Raft until it is next needed"),
    ("cluster.feature_level", "Holds the cluster at this feature level, so that an upgrade can be undone"),
    ("cluster.replace", "The host id of a dead node, whose place this one takes when it joins"),
    ("cluster.log_size", "How much of the log is kept for nodes that are down or behind"),
    ("cluster.request_timeout", "How long a request waits for a leader and a majority"),
    ("hints.to", "Which other replicas are told what this node reads: all, one, rack for one in each, or none"),
    ("hints.period", "How long those reads are gathered"),
    ("hints.entries", "A replica that has gathered this many sends them at once"),
    ("hints.share", "How many of the other nodes' hints this one applies"),
    ("hints.warm_up", "For how long at most a new replica on this node is hinted before it takes over"),
];

/// The setting that a mistyped key is most likely to mean.
pub fn nearest(key: &str) -> Option<&'static str> {
    let plain = |key: &str| key.to_lowercase().replace(['.', '-'], "_");
    let likeness = |known: &str| {
        let without_section = known.rsplit('.').next().unwrap_or(known);
        let like = |text| strsim::normalized_damerau_levenshtein(&plain(key), &plain(text));
        like(known).max(like(without_section) - 0.1)
    };
    let best = DESCRIPTIONS.iter().map(|&(known, _)| (likeness(known), known)).max_by(|a, b| a.0.total_cmp(&b.0));
    best.filter(|&(likeness, _)| likeness >= 0.6).map(|(_, known)| known)
}

/// Whether a key is one of Terrace's settings, or lies in one of their sections.
pub fn is_ours(key: &str) -> bool {
    let first = |key| str::split(key, '.').next();
    let is_near = |known| first(known) == first(key);
    DESCRIPTIONS.iter().any(|&(known, _)| is_near(known))
}
