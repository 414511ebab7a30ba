# Each runbook_url is a place in the manual. Set the external label `manual` to the URL of your copy of this repository.
groups:
  - name: terrace
    rules:
      - alert: TerraceDown
        expr: up{job="terrace"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Prometheus cannot reach the admin port.
          runbook_url: "{{ $externalLabels.manual }}docs/alerts.md#terracedown"

      - alert: TerraceWritesStopped
        expr: terrace_writes_stopped == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Writes are refused. `terrace admin status` says why.
          runbook_url: "{{ $externalLabels.manual }}docs/alerts.md#terracewritesstopped"

      - alert: TerraceDamagedSSTable
        expr: terrace_damaged_sstables > 0
        labels: {severity: critical}
        annotations:
          summary: An SSTable cannot be read. Restore a snapshot, or salvage it.
          runbook_url: "{{ $externalLabels.manual }}docs/alerts.md#terracedamagedsstable"

      - alert: TerraceDiskFilling
        expr: terrace_data_disk_free_bytes / terrace_data_disk_size_bytes < 0.15
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The data disk is over 85% full. Clear snapshots, or add space.
          runbook_url: "{{ $externalLabels.manual }}docs/alerts.md#terracediskfilling"

      - alert: TerraceUpkeepFailing
        expr: increase(terrace_background_errors_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A flush or a compaction has failed. The log says why.
          runbook_url: "{{ $externalLabels.manual }}docs/alerts.md#terraceupkeepfailing"

      - alert: TerraceCompactionBehind
        expr: terrace_compactions_pending > 0 and terrace_compactions_running == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Compactions are due and none starts. The disk may lack room for them.
          runbook_url: "{{ $externalLabels.manual }}docs/alerts.md#terracecompactionbehind"

      - alert: TerraceWritesStalling
        expr: rate(terrace_write_stalls_total[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Writes keep waiting for flushes. The data disk is not keeping up.
          runbook_url: "{{ $externalLabels.manual }}docs/alerts.md#terracewritesstalling"

      - alert: TerraceRequestsFailing
        expr: |
          sum without (code) (rate(terrace_request_errors_total{code=~"server|overloaded|unavailable|.*_timeout|(read|write)_failure"}[5m]))
          / sum without (kind) (rate(terrace_requests_total[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Over 1% of requests fail through no fault of their own.
          runbook_url: "{{ $externalLabels.manual }}docs/alerts.md#terracerequestsfailing"

      - alert: TerraceSlowRequests
        expr: histogram_quantile(0.99, sum without (kind) (rate(terrace_request_duration_seconds_bucket[5m]))) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: One request in a hundred takes over half a second. See the slow-query log.
          runbook_url: "{{ $externalLabels.manual }}docs/alerts.md#terraceslowrequests"

      - alert: TerraceSsdTierFailing
        expr: increase(terrace_ssd_cache_errors_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The cache device fails or returns damaged entries. Reads are slower, and still right.
          runbook_url: "{{ $externalLabels.manual }}docs/alerts.md#terracessdtierfailing"

      - alert: TerraceSsdTierThrashing
        expr: terrace_ssd_cache_thrashing_ratio > 0.5
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Rows leave the SSD tier before they are read again. See `terrace admin cache`.
          runbook_url: "{{ $externalLabels.manual }}docs/alerts.md#terracessdtierthrashing"

      - alert: TerraceOpenFilesNearLimit
        expr: process_open_fds{job="terrace"} / process_max_fds > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over 80% of the allowed files are open. Raise the limit.
          runbook_url: "{{ $externalLabels.manual }}docs/alerts.md#terraceopenfilesnearlimit"

      - alert: TerraceNodeUnreachable
        expr: terrace_cluster_nodes{state="down"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: This node cannot reach another. `terrace admin status` names it.
          runbook_url: "{{ $externalLabels.manual }}docs/alerts.md#terracenodeunreachable"

      - alert: TerraceNoLeader
        expr: terrace_cluster_replicas{role="leaderless"} > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Some slices have no leader, and take no writes. Bring a majority of their nodes back.
          runbook_url: "{{ $externalLabels.manual }}docs/alerts.md#terracenoleader"

      - alert: TerraceReplicasBehind
        expr: terrace_cluster_replicas{role="behind"} > 0
        for: 60m
        labels: {severity: warning}
        annotations:
          summary: Replicas have not caught up for an hour. See the transfers in `terrace admin status`.
          runbook_url: "{{ $externalLabels.manual }}docs/alerts.md#terracereplicasbehind"

      - alert: TerraceDiskStalled
        expr: terrace_cluster_disk_stalled == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A disk hangs, fails or is very slow, and other nodes lead in this one's place. Check the disk.
          runbook_url: "{{ $externalLabels.manual }}docs/alerts.md#terracediskstalled"

      - alert: TerraceLinkCut
        expr: terrace_cluster_relayed_nodes > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: This node reaches another only through a third. Check the network.
          runbook_url: "{{ $externalLabels.manual }}docs/alerts.md#terracelinkcut"

      - alert: TerraceReplicasDiffered
        expr: increase(terrace_cluster_mismatches_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: The replicas of a slice have differed. The log says whether one was rebuilt.
          runbook_url: "{{ $externalLabels.manual }}docs/alerts.md#terracereplicasdiffered"

      - alert: TerraceBackupOld
        expr: time() - terrace_backup_last_timestamp_seconds > 2 * (terrace_backup_period_seconds > 0)
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: No backup has ended for twice backup.period.
          runbook_url: "{{ $externalLabels.manual }}docs/alerts.md#terracebackupold"

      - alert: TerraceLogNotArchived
        expr: time() - terrace_backup_archived_timestamp_seconds > 60 and terrace_backup_enabled == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The log is not being archived, so the latest writes are in no backup.
          runbook_url: "{{ $externalLabels.manual }}docs/alerts.md#terracelognotarchived"

      - alert: TerraceBackupGap
        expr: terrace_backup_gap == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The present cannot be restored until the next backup ends.
          runbook_url: "{{ $externalLabels.manual }}docs/alerts.md#terracebackupgap"

      - alert: TerraceDiskSlow
        expr: |
          rate(terrace_commitlog_sync_duration_seconds_sum[5m]) / rate(terrace_commitlog_sync_duration_seconds_count[5m]) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A sync of the commit log takes over 100 ms on average.
          runbook_url: "{{ $externalLabels.manual }}docs/alerts.md#terracediskslow"

      - alert: TerraceLargePartition
        expr: terrace_table_max_partition_bytes > 100 * 1024 * 1024
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A partition is over 100 MiB.
          runbook_url: "{{ $externalLabels.manual }}docs/alerts.md#terracelargepartition"

      - alert: TerraceTombstonesRead
        expr: terrace_table_read_tombstones_p99 > 1000
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: One read in a hundred passes over 1,000 tombstones.
          runbook_url: "{{ $externalLabels.manual }}docs/alerts.md#terracetombstonesread"

      - alert: TerraceGuardrailRefusing
        expr: rate(terrace_guardrail_violations_total{action="fail"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A guardrail keeps refusing statements.
          runbook_url: "{{ $externalLabels.manual }}docs/alerts.md#terraceguardrailrefusing"

      - alert: TerraceAuditLosing
        expr: increase(terrace_audit_entries_total{result="lost"}[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: Entries of the audit log have been lost.
          runbook_url: "{{ $externalLabels.manual }}docs/alerts.md#terraceauditlosing"
