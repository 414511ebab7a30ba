-- The system tables. Drivers check the names and types of their columns, which are those of Cassandra 5.0.

CREATE TABLE system.local (
    key text PRIMARY KEY, bootstrapped text, broadcast_address inet, broadcast_port int, cluster_name text,
    cql_version text, data_center text, gossip_generation int, host_id uuid, listen_address inet, listen_port int,
    native_protocol_version text, partitioner text, rack text, release_version text, rpc_address inet, rpc_port int,
    schema_version uuid, tokens set<text>, truncated_at map<uuid, blob>
) WITH comment = 'this node';

CREATE TABLE system.peers (
    peer inet PRIMARY KEY, data_center text, host_id uuid, preferred_ip inet, rack text, release_version text,
    rpc_address inet, schema_version uuid, tokens set<text>
) WITH comment = 'the other nodes, by address';

CREATE TABLE system.peers_v2 (
    peer inet, peer_port int, data_center text, host_id uuid, native_address inet, native_port int,
    preferred_ip inet, preferred_port int, rack text, release_version text, schema_version uuid, tokens set<text>,
    PRIMARY KEY (peer, peer_port)
) WITH comment = 'the other nodes, by address and port';

CREATE TABLE system.prepared_statements (
    prepared_id blob PRIMARY KEY, logged_keyspace text, query_string text
) WITH comment = 'the statements that are prepared now';

CREATE TABLE system."IndexInfo" (
    table_name text, index_name text, value blob,
    PRIMARY KEY (table_name, index_name)
) WITH comment = 'the indexes that are built; table_name holds the keyspace';

CREATE TABLE system.built_views (
    keyspace_name text, view_name text, status_replicated boolean,
    PRIMARY KEY (keyspace_name, view_name)
) WITH comment = 'views that have all the rows of their tables';

CREATE TABLE system.size_estimates (
    keyspace_name text, table_name text, range_start text, range_end text, mean_partition_size bigint,
    partitions_count bigint,
    PRIMARY KEY (keyspace_name, table_name, range_start, range_end)
) WITH comment = 'how much each table holds in each range of tokens';

CREATE TABLE system.table_estimates (
    keyspace_name text, table_name text, range_type text, range_start text, range_end text,
    mean_partition_size bigint, partitions_count bigint,
    PRIMARY KEY (keyspace_name, table_name, range_type, range_start, range_end)
) WITH comment = 'size_estimates, for each type of range';

CREATE TABLE system_schema.keyspaces (
    keyspace_name text PRIMARY KEY, durable_writes boolean, replication frozen<map<text, text>>
) WITH comment = 'keyspaces and their options';

CREATE TABLE system_schema.tables (
    keyspace_name text, table_name text, flags frozen<set<text>>, additional_write_policy text,
    allow_auto_snapshot boolean, bloom_filter_fp_chance double, caching frozen<map<text, text>>, cdc boolean,
    comment text, compaction frozen<map<text, text>>, compression frozen<map<text, text>>, crc_check_chance double,
    dclocal_read_repair_chance double, default_time_to_live int, extensions frozen<map<text, blob>>,
    gc_grace_seconds int, id uuid, incremental_backups boolean, max_index_interval int, memtable text,
    memtable_flush_period_in_ms int, min_index_interval int, read_repair text, read_repair_chance double,
    speculative_retry text,
    PRIMARY KEY (keyspace_name, table_name)
) WITH comment = 'tables and their options';

CREATE TABLE system_schema.columns (
    keyspace_name text, table_name text, column_name text, clustering_order text, column_name_bytes blob, kind text,
    position int, type text,
    PRIMARY KEY (keyspace_name, table_name, column_name)
) WITH comment = 'the columns of tables';

CREATE TABLE system_schema.dropped_columns (
    keyspace_name text, table_name text, column_name text, dropped_time timestamp, kind text, type text,
    PRIMARY KEY (keyspace_name, table_name, column_name)
) WITH comment = 'the columns that were dropped';

CREATE TABLE system_schema.types (
    keyspace_name text, type_name text, field_names frozen<list<text>>, field_types frozen<list<text>>,
    PRIMARY KEY (keyspace_name, type_name)
) WITH comment = 'user-defined types';

CREATE TABLE system_schema.indexes (
    keyspace_name text, table_name text, index_name text, kind text, options frozen<map<text, text>>,
    PRIMARY KEY (keyspace_name, table_name, index_name)
) WITH comment = 'indexes and their options';

CREATE TABLE system_schema.aggregates (
    keyspace_name text, aggregate_name text, argument_types frozen<list<text>>, final_func text, initcond text,
    return_type text, state_func text, state_type text,
    PRIMARY KEY (keyspace_name, aggregate_name, argument_types)
) WITH comment = 'empty: there are no user-defined aggregates';

CREATE TABLE system_schema.column_masks (
    keyspace_name text, table_name text, column_name text, function_argument_nulls frozen<list<boolean>>,
    function_argument_types frozen<list<text>>, function_argument_values frozen<list<text>>, function_keyspace text,
    function_name text,
    PRIMARY KEY (keyspace_name, table_name, column_name)
) WITH comment = 'the masks of columns';

CREATE TABLE system_schema.functions (
    keyspace_name text, function_name text, argument_types frozen<list<text>>, argument_names frozen<list<text>>,
    body text, called_on_null_input boolean, language text, return_type text,
    PRIMARY KEY (keyspace_name, function_name, argument_types)
) WITH comment = 'empty: there are no user-defined functions';

CREATE TABLE system_schema.triggers (
    keyspace_name text, table_name text, trigger_name text, options frozen<map<text, text>>,
    PRIMARY KEY (keyspace_name, table_name, trigger_name)
) WITH comment = 'empty: there are no triggers';

CREATE TABLE system_schema.views (
    keyspace_name text, view_name text, base_table_id uuid, base_table_name text, include_all_columns boolean,
    where_clause text, additional_write_policy text, allow_auto_snapshot boolean, bloom_filter_fp_chance double,
    caching frozen<map<text, text>>, cdc boolean, comment text, compaction frozen<map<text, text>>,
    compression frozen<map<text, text>>, crc_check_chance double, dclocal_read_repair_chance double,
    default_time_to_live int, extensions frozen<map<text, blob>>, gc_grace_seconds int, id uuid,
    incremental_backups boolean, max_index_interval int, memtable text, memtable_flush_period_in_ms int,
    min_index_interval int, read_repair text, read_repair_chance double, speculative_retry text,
    PRIMARY KEY (keyspace_name, view_name)
) WITH comment = 'materialized views';

CREATE TABLE system_virtual_schema.keyspaces (
    keyspace_name text PRIMARY KEY
) WITH comment = 'virtual keyspace definitions';

CREATE TABLE system_virtual_schema.tables (
    keyspace_name text, table_name text, comment text,
    PRIMARY KEY (keyspace_name, table_name)
) WITH comment = 'virtual table definitions';

CREATE TABLE system_virtual_schema.columns (
    keyspace_name text, table_name text, column_name text, clustering_order text, column_name_bytes blob, kind text,
    position int, type text,
    PRIMARY KEY (keyspace_name, table_name, column_name)
) WITH comment = 'virtual column definitions';

CREATE TABLE system_views.sai_column_indexes (
    keyspace_name text, index_name text, analyzer text, column_name text, is_building boolean, is_queryable boolean,
    is_string boolean, table_name text,
    PRIMARY KEY (keyspace_name, index_name)
) WITH comment = 'the state of each storage-attached index';

CREATE TABLE system_traces.sessions (
    session_id uuid PRIMARY KEY, client inet, command text, coordinator inet, coordinator_port int, duration int,
    parameters map<text, text>, request text, started_at timestamp
) WITH comment = 'the latest requests that were traced';

CREATE TABLE system_traces.events (
    session_id uuid, event_id timeuuid, activity text, source inet, source_elapsed int, source_port int, thread text,
    PRIMARY KEY (session_id, event_id)
) WITH comment = 'the steps of those requests';

CREATE TABLE system_auth.roles (
    role text PRIMARY KEY, can_login boolean, is_superuser boolean, member_of set<text>, salted_hash text
) WITH comment = 'roles';

CREATE TABLE system_auth.role_members (
    role text, member text,
    PRIMARY KEY (role, member)
) WITH comment = 'the roles that were granted each role';

CREATE TABLE system_auth.role_permissions (
    role text, resource text, permissions set<text>,
    PRIMARY KEY (role, resource)
) WITH comment = 'what each role may do';

CREATE TABLE system_auth.resource_role_permissons_index (
    resource text, role text,
    PRIMARY KEY (resource, role)
) WITH comment = 'the roles that have permissions on each resource';

CREATE TABLE system_auth.network_permissions (
    role text PRIMARY KEY, dcs frozen<set<text>>
) WITH comment = 'empty: no role is kept from a datacenter';

CREATE TABLE system_auth.cidr_permissions (
    role text PRIMARY KEY, cidr_groups frozen<set<text>>
) WITH comment = 'empty: no role is kept to some addresses';

CREATE TABLE system_auth.cidr_groups (
    cidr_group text PRIMARY KEY, cidrs frozen<set<frozen<tuple<inet, smallint>>>>
) WITH comment = 'empty: there are no groups of addresses';

CREATE TABLE system_auth.identity_to_role (
    identity text PRIMARY KEY, role text
) WITH comment = 'the names in client certificates that stand for roles';

CREATE TABLE system_distributed.view_build_status (
    keyspace_name text, view_name text, host_id uuid, status text,
    PRIMARY KEY ((keyspace_name, view_name), host_id)
) WITH comment = 'how far each view is built';

CREATE TABLE system.compaction_history (
    id timeuuid PRIMARY KEY, bytes_in bigint, bytes_out bigint, columnfamily_name text, compacted_at timestamp,
    compaction_properties frozen<map<text, text>>, keyspace_name text, rows_merged map<int, bigint>
) WITH comment = 'the latest compactions';

CREATE TABLE system.top_partitions (
    keyspace_name text, table_name text, top_type text, last_update timestamp, top frozen<list<frozen<tuple<text, bigint>>>>,
    PRIMARY KEY (keyspace_name, table_name, top_type)
) WITH comment = 'the largest partitions, and those with the most tombstones';

CREATE TABLE system_views.caches (
    name text PRIMARY KEY, capacity_bytes bigint, entry_count int, hit_count bigint, hit_ratio double,
    recent_hit_rate_per_second bigint, recent_request_rate_per_second bigint, request_count bigint, size_bytes bigint
) WITH comment = 'the caches';

CREATE TABLE system_views.clients (
    address inet, port int, client_options frozen<map<text, text>>, connection_stage text, driver_name text,
    driver_version text, hostname text, keyspace_name text, protocol_version int, request_count bigint,
    ssl_cipher_suite text, ssl_enabled boolean, ssl_protocol text, username text,
    PRIMARY KEY (address, port)
) WITH comment = 'the open connections';

CREATE TABLE system_views.queries (
    thread_id text PRIMARY KEY, queued_micros bigint, running_micros bigint, task text
) WITH comment = 'the statements that are running';

CREATE TABLE system_views.settings (
    name text PRIMARY KEY, value text
) WITH comment = 'the settings in effect';

CREATE TABLE system_views.snapshots (
    name text, keyspace_name text, table_name text, created_at timestamp, ephemeral boolean, expires_at timestamp,
    size_on_disk bigint, true_size bigint,
    PRIMARY KEY (name, keyspace_name, table_name)
) WITH comment = 'the snapshots';

CREATE TABLE system_views.sstable_tasks (
    keyspace_name text, table_name text, task_id timeuuid, completion_ratio double, kind text, progress bigint,
    sstables int, target_directory text, total bigint, total_compressed bigint, unit text,
    PRIMARY KEY (keyspace_name, table_name, task_id)
) WITH comment = 'the flushes and compactions that are running';

CREATE TABLE system_views.streaming (
    id timeuuid PRIMARY KEY, bytes_received bigint, bytes_sent bigint, bytes_to_receive bigint, bytes_to_send bigint,
    duration_millis bigint, failure_cause text, files_received bigint, files_sent bigint, files_to_receive bigint,
    files_to_send bigint, follower boolean, last_updated_at timestamp, operation text, peers frozen<list<text>>,
    progress_percentage float, status text, status_failure_timestamp timestamp, status_init_timestamp timestamp,
    status_start_timestamp timestamp, status_success_timestamp timestamp, success_message text
) WITH comment = 'the slices that are moving to this node, or from under its lead';

CREATE TABLE system_views.thread_pools (
    name text PRIMARY KEY, active_tasks int, active_tasks_limit int, blocked_tasks bigint,
    blocked_tasks_all_time bigint, completed_tasks bigint, pending_tasks int
) WITH comment = 'the groups of threads';

CREATE TABLE system_views.coordinator_read_latency (
    keyspace_name text, table_name text, count bigint, max_ms double, p50th_ms double, p99th_ms double,
    per_second double,
    PRIMARY KEY ((keyspace_name, table_name))
) WITH comment = 'the latency of reads that this node has coordinated';

CREATE TABLE system_views.coordinator_scan_latency (
    keyspace_name text, table_name text, count bigint, max_ms double, p50th_ms double, p99th_ms double,
    per_second double,
    PRIMARY KEY ((keyspace_name, table_name))
) WITH comment = 'the latency of scans that this node has coordinated';

CREATE TABLE system_views.coordinator_write_latency (
    keyspace_name text, table_name text, count bigint, max_ms double, p50th_ms double, p99th_ms double,
    per_second double,
    PRIMARY KEY ((keyspace_name, table_name))
) WITH comment = 'the latency of writes that this node has coordinated';

CREATE TABLE system_views.local_read_latency (
    keyspace_name text, table_name text, count bigint, max_ms double, p50th_ms double, p99th_ms double,
    per_second double,
    PRIMARY KEY ((keyspace_name, table_name))
) WITH comment = 'the latency of reads in the storage of this node';

CREATE TABLE system_views.local_scan_latency (
    keyspace_name text, table_name text, count bigint, max_ms double, p50th_ms double, p99th_ms double,
    per_second double,
    PRIMARY KEY ((keyspace_name, table_name))
) WITH comment = 'the latency of scans in the storage of this node';

CREATE TABLE system_views.local_write_latency (
    keyspace_name text, table_name text, count bigint, max_ms double, p50th_ms double, p99th_ms double,
    per_second double,
    PRIMARY KEY ((keyspace_name, table_name))
) WITH comment = 'the latency of writes in the storage of this node';

CREATE TABLE system_views.rows_per_read (
    keyspace_name text, table_name text, count bigint, max double, p50th double, p99th double,
    PRIMARY KEY ((keyspace_name, table_name))
) WITH comment = 'the live rows that a read passes';

CREATE TABLE system_views.tombstones_per_read (
    keyspace_name text, table_name text, count bigint, max double, p50th double, p99th double,
    PRIMARY KEY ((keyspace_name, table_name))
) WITH comment = 'the tombstones that a read passes';

CREATE TABLE system_views.disk_usage (
    keyspace_name text, table_name text, mebibytes bigint,
    PRIMARY KEY ((keyspace_name, table_name))
) WITH comment = 'the size of all SSTables';

CREATE TABLE system_views.max_partition_size (
    keyspace_name text, table_name text, mebibytes bigint,
    PRIMARY KEY ((keyspace_name, table_name))
) WITH comment = 'the size of the largest partition';

CREATE TABLE system_views.max_sstable_size (
    keyspace_name text, table_name text, mebibytes bigint,
    PRIMARY KEY ((keyspace_name, table_name))
) WITH comment = 'the size of the largest SSTable';
