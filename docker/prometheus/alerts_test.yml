# promtool test rules alerts_test.yml
#
# Each alert is quiet while its series are healthy, and fires once they have not been for long enough.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - series: 'up{job="terrace"}'
        values: 1+0x9 0+0x20
    alert_rule_test:
      - {alertname: TerraceDown, eval_time: 9m}
      - alertname: TerraceDown
        eval_time: 13m
        exp_alerts:
          - exp_labels: {job: terrace, severity: critical}
            exp_annotations:
              summary: Prometheus cannot reach the admin port.
              runbook_url: "docs/alerts.md#terracedown"

  - interval: 1m
    input_series:
      - series: 'terrace_writes_stopped{job="terrace"}'
        values: 0+0x9 1+0x20
    alert_rule_test:
      - {alertname: TerraceWritesStopped, eval_time: 9m}
      - alertname: TerraceWritesStopped
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: terrace, severity: critical}
            exp_annotations:
              summary: Writes are refused. `terrace admin status` says why.
              runbook_url: "docs/alerts.md#terracewritesstopped"

  - interval: 1m
    input_series:
      - series: 'terrace_damaged_sstables{job="terrace"}'
        values: 0+0x9 1+0x20
    alert_rule_test:
      - {alertname: TerraceDamagedSSTable, eval_time: 9m}
      - alertname: TerraceDamagedSSTable
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: terrace, severity: critical}
            exp_annotations:
              summary: An SSTable cannot be read. Restore a snapshot, or salvage it.
              runbook_url: "docs/alerts.md#terracedamagedsstable"

  - interval: 1m
    input_series:
      - series: 'terrace_data_disk_free_bytes{job="terrace"}'
        values: 16+0x19 14+0x20
      - series: 'terrace_data_disk_size_bytes{job="terrace"}'
        values: 100+0x40
    alert_rule_test:
      - {alertname: TerraceDiskFilling, eval_time: 25m}
      - alertname: TerraceDiskFilling
        eval_time: 31m
        exp_alerts:
          - exp_labels: {job: terrace, severity: warning}
            exp_annotations:
              summary: The data disk is over 85% full. Clear snapshots, or add space.
              runbook_url: "docs/alerts.md#terracediskfilling"

  - interval: 1m
    input_series:
      - series: 'terrace_background_errors_total{job="terrace"}'
        values: 3+0x19 4+0x20
    alert_rule_test:
      - {alertname: TerraceUpkeepFailing, eval_time: 19m}
      - alertname: TerraceUpkeepFailing
        eval_time: 21m
        exp_alerts:
          - exp_labels: {job: terrace, severity: warning}
            exp_annotations:
              summary: A flush or a compaction has failed. The log says why.
              runbook_url: "docs/alerts.md#terraceupkeepfailing"

  - interval: 1m
    input_series:
      - series: 'terrace_compactions_pending{job="terrace"}'
        values: 2+0x90
      - series: 'terrace_compactions_running{job="terrace"}'
        values: 1+0x39 0+0x50
    alert_rule_test:
      - {alertname: TerraceCompactionBehind, eval_time: 60m}
      - alertname: TerraceCompactionBehind
        eval_time: 71m
        exp_alerts:
          - exp_labels: {job: terrace, severity: warning}
            exp_annotations:
              summary: Compactions are due and none starts. The disk may lack room for them.
              runbook_url: "docs/alerts.md#terracecompactionbehind"

  - interval: 1m
    input_series:
      - series: 'terrace_write_stalls_total{job="terrace"}'
        values: 0 1+0x28 1+5x30
    alert_rule_test:
      - {alertname: TerraceWritesStalling, eval_time: 25m}
      - alertname: TerraceWritesStalling
        eval_time: 50m
        exp_alerts:
          - exp_labels: {job: terrace, severity: warning}
            exp_annotations:
              summary: Writes keep waiting for flushes. The data disk is not keeping up.
              runbook_url: "docs/alerts.md#terracewritesstalling"

  - interval: 1m
    input_series:
      - series: 'terrace_requests_total{job="terrace",kind="execute"}'
        values: 0+1000x40
      - series: 'terrace_request_errors_total{job="terrace",code="invalid"}'
        values: 0+500x40
      - series: 'terrace_request_errors_total{job="terrace",code="write_timeout"}'
        values: 0+0x19 0+50x20
    alert_rule_test:
      - {alertname: TerraceRequestsFailing, eval_time: 19m}
      - alertname: TerraceRequestsFailing
        eval_time: 32m
        exp_alerts:
          - exp_labels: {job: terrace, severity: critical}
            exp_annotations:
              summary: Over 1% of requests fail through no fault of their own.
              runbook_url: "docs/alerts.md#terracerequestsfailing"

  - interval: 1m
    input_series:
      - series: 'terrace_request_duration_seconds_bucket{job="terrace",kind="execute",le="0.5"}'
        values: 0+1000x19 20000+900x30
      - series: 'terrace_request_duration_seconds_bucket{job="terrace",kind="execute",le="1"}'
        values: 0+1000x50
      - series: 'terrace_request_duration_seconds_bucket{job="terrace",kind="execute",le="+Inf"}'
        values: 0+1000x50
    alert_rule_test:
      - {alertname: TerraceSlowRequests, eval_time: 19m}
      - alertname: TerraceSlowRequests
        eval_time: 38m
        exp_alerts:
          - exp_labels: {job: terrace, severity: warning}
            exp_annotations:
              summary: One request in a hundred takes over half a second. See the slow-query log.
              runbook_url: "docs/alerts.md#terraceslowrequests"

  - interval: 1m
    input_series:
      - series: 'terrace_ssd_cache_errors_total{job="terrace"}'
        values: 0+0x19 9+0x20
    alert_rule_test:
      - {alertname: TerraceSsdTierFailing, eval_time: 19m}
      - alertname: TerraceSsdTierFailing
        eval_time: 21m
        exp_alerts:
          - exp_labels: {job: terrace, severity: warning}
            exp_annotations:
              summary: The cache device fails or returns damaged entries. Reads are slower, and still right.
              runbook_url: "docs/alerts.md#terracessdtierfailing"

  - interval: 1m
    input_series:
      - series: 'terrace_ssd_cache_thrashing_ratio{job="terrace"}'
        values: 0.2+0x39 0.9+0x40
    alert_rule_test:
      - {alertname: TerraceSsdTierThrashing, eval_time: 60m}
      - alertname: TerraceSsdTierThrashing
        eval_time: 71m
        exp_alerts:
          - exp_labels: {job: terrace, severity: warning}
            exp_annotations:
              summary: Rows leave the SSD tier before they are read again. See `terrace admin cache`.
              runbook_url: "docs/alerts.md#terracessdtierthrashing"

  - interval: 1m
    input_series:
      - series: 'process_open_fds{job="terrace"}'
        values: 700+0x19 900+0x20
      - series: 'process_max_fds{job="terrace"}'
        values: 1000+0x40
    alert_rule_test:
      - {alertname: TerraceOpenFilesNearLimit, eval_time: 22m}
      - alertname: TerraceOpenFilesNearLimit
        eval_time: 26m
        exp_alerts:
          - exp_labels: {job: terrace, severity: warning}
            exp_annotations:
              summary: Over 80% of the allowed files are open. Raise the limit.
              runbook_url: "docs/alerts.md#terraceopenfilesnearlimit"

  - interval: 1m
    input_series:
      - series: 'terrace_cluster_nodes{job="terrace", state="down"}'
        values: 0+0x9 1+0x15
    alert_rule_test:
      - {alertname: TerraceNodeUnreachable, eval_time: 10m}
      - alertname: TerraceNodeUnreachable
        eval_time: 16m
        exp_alerts:
          - exp_labels: {job: terrace, state: down, severity: warning}
            exp_annotations:
              summary: This node cannot reach another. `terrace admin status` names it.
              runbook_url: "docs/alerts.md#terracenodeunreachable"

  - interval: 1m
    input_series:
      - series: 'terrace_cluster_replicas{job="terrace", role="leaderless"}'
        values: 0+0x9 1+0x11
    alert_rule_test:
      - {alertname: TerraceNoLeader, eval_time: 10m}
      - alertname: TerraceNoLeader
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: terrace, role: leaderless, severity: critical}
            exp_annotations:
              summary: Some slices have no leader, and take no writes. Bring a majority of their nodes back.
              runbook_url: "docs/alerts.md#terracenoleader"

  - interval: 1m
    input_series:
      - series: 'terrace_cluster_replicas{job="terrace", role="behind"}'
        values: 0+0x9 1+0x70
    alert_rule_test:
      - {alertname: TerraceReplicasBehind, eval_time: 10m}
      - alertname: TerraceReplicasBehind
        eval_time: 71m
        exp_alerts:
          - exp_labels: {job: terrace, role: behind, severity: warning}
            exp_annotations:
              summary: Replicas have not caught up for an hour. See the transfers in `terrace admin status`.
              runbook_url: "docs/alerts.md#terracereplicasbehind"

  - interval: 1m
    input_series:
      - series: 'terrace_cluster_disk_stalled{job="terrace"}'
        values: 0+0x9 1+0x11
    alert_rule_test:
      - {alertname: TerraceDiskStalled, eval_time: 9m}
      - alertname: TerraceDiskStalled
        eval_time: 16m
        exp_alerts:
          - exp_labels: {job: terrace, severity: warning}
            exp_annotations:
              summary: A disk hangs, fails or is very slow, and other nodes lead in this one's place. Check the disk.
              runbook_url: "docs/alerts.md#terracediskstalled"

  - interval: 1m
    input_series:
      - series: 'terrace_cluster_relayed_nodes{job="terrace"}'
        values: 0+0x9 1+0x11
    alert_rule_test:
      - {alertname: TerraceLinkCut, eval_time: 9m}
      - alertname: TerraceLinkCut
        eval_time: 16m
        exp_alerts:
          - exp_labels: {job: terrace, severity: warning}
            exp_annotations:
              summary: This node reaches another only through a third. Check the network.
              runbook_url: "docs/alerts.md#terracelinkcut"

  - interval: 1m
    input_series:
      - series: 'terrace_cluster_mismatches_total{job="terrace"}'
        values: 0+0x9 1+0x11
    alert_rule_test:
      - {alertname: TerraceReplicasDiffered, eval_time: 9m}
      - alertname: TerraceReplicasDiffered
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: terrace, severity: warning}
            exp_annotations:
              summary: The replicas of a slice have differed. The log says whether one was rebuilt.
              runbook_url: "docs/alerts.md#terracereplicasdiffered"

  - interval: 1m
    input_series:
      - series: 'terrace_backup_last_timestamp_seconds{job="terrace"}'
        values: 0+0x200
      - series: 'terrace_backup_period_seconds{job="terrace"}'
        values: 3600+0x200
    alert_rule_test:
      - {alertname: TerraceBackupOld, eval_time: 170m}
      - alertname: TerraceBackupOld
        eval_time: 190m
        exp_alerts:
          - exp_labels: {job: terrace, severity: warning}
            exp_annotations:
              summary: No backup has ended for twice backup.period.
              runbook_url: "docs/alerts.md#terracebackupold"

  - interval: 1m
    input_series:
      - series: 'terrace_backup_archived_timestamp_seconds{job="terrace"}'
        values: 0+60x10 600+0x20
      - series: 'terrace_backup_enabled{job="terrace"}'
        values: 1+0x30
    alert_rule_test:
      - {alertname: TerraceLogNotArchived, eval_time: 14m}
      - alertname: TerraceLogNotArchived
        eval_time: 19m
        exp_alerts:
          - exp_labels: {job: terrace, severity: critical}
            exp_annotations:
              summary: The log is not being archived, so the latest writes are in no backup.
              runbook_url: "docs/alerts.md#terracelognotarchived"

  - interval: 1m
    input_series:
      - series: 'terrace_backup_gap{job="terrace"}'
        values: 0+0x9 1+0x20
    alert_rule_test:
      - {alertname: TerraceBackupGap, eval_time: 20m}
      - alertname: TerraceBackupGap
        eval_time: 26m
        exp_alerts:
          - exp_labels: {job: terrace, severity: warning}
            exp_annotations:
              summary: The present cannot be restored until the next backup ends.
              runbook_url: "docs/alerts.md#terracebackupgap"

  - interval: 1m
    input_series:
      - series: 'terrace_commitlog_sync_duration_seconds_sum{job="terrace"}'
        values: 0+1x19 39+20x30
      - series: 'terrace_commitlog_sync_duration_seconds_count{job="terrace"}'
        values: 0+100x50
    alert_rule_test:
      - {alertname: TerraceDiskSlow, eval_time: 25m}
      - alertname: TerraceDiskSlow
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: terrace, severity: warning}
            exp_annotations:
              summary: A sync of the commit log takes over 100 ms on average.
              runbook_url: "docs/alerts.md#terracediskslow"

  - interval: 1m
    input_series:
      - series: 'terrace_table_max_partition_bytes{job="terrace"}'
        values: 1e8+0x19 2e8+0x20
    alert_rule_test:
      - {alertname: TerraceLargePartition, eval_time: 25m}
      - alertname: TerraceLargePartition
        eval_time: 32m
        exp_alerts:
          - exp_labels: {job: terrace, severity: warning}
            exp_annotations:
              summary: A partition is over 100 MiB.
              runbook_url: "docs/alerts.md#terracelargepartition"

  - interval: 1m
    input_series:
      - series: 'terrace_table_read_tombstones_p99{job="terrace"}'
        values: 900+0x19 5000+0x20
    alert_rule_test:
      - {alertname: TerraceTombstonesRead, eval_time: 30m}
      - alertname: TerraceTombstonesRead
        eval_time: 37m
        exp_alerts:
          - exp_labels: {job: terrace, severity: warning}
            exp_annotations:
              summary: One read in a hundred passes over 1,000 tombstones.
              runbook_url: "docs/alerts.md#terracetombstonesread"

  - interval: 1m
    input_series:
      - series: 'terrace_guardrail_violations_total{job="terrace",action="fail"}'
        values: 0+0x19 1+1x20
    alert_rule_test:
      - {alertname: TerraceGuardrailRefusing, eval_time: 25m}
      - alertname: TerraceGuardrailRefusing
        eval_time: 33m
        exp_alerts:
          - exp_labels: {action: fail, job: terrace, severity: warning}
            exp_annotations:
              summary: A guardrail keeps refusing statements.
              runbook_url: "docs/alerts.md#terraceguardrailrefusing"

  - interval: 1m
    input_series:
      - series: 'terrace_audit_entries_total{job="terrace",result="lost"}'
        values: 0+0x19 5+0x20
    alert_rule_test:
      - {alertname: TerraceAuditLosing, eval_time: 19m}
      - alertname: TerraceAuditLosing
        eval_time: 22m
        exp_alerts:
          - exp_labels: {result: lost, job: terrace, severity: critical}
            exp_annotations:
              summary: Entries of the audit log have been lost.
              runbook_url: "docs/alerts.md#terraceauditlosing"
