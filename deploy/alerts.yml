# Prometheus alert rules for a coordinator's /metrics. Name this file under `rule_files`.
# Each metric is aggregated by `job`, so that the coordinators of one cluster raise one alert between them.
groups:
  - name: restripe
    rules:
      - alert: RestripeStripesLost
        expr: max by (job) (restripe_lost_stripes) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Stripes that cannot be read: {{ $value }}. Start the nodes that are down."

      # Repair begins by itself after ten minutes, unless --repair-after says otherwise.
      - alert: RestripeStripesDegraded
        expr: max by (job) (restripe_degraded_stripes) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Stripes that lack shards: {{ $value }}. See `restripe jobs` for why repair has not rebuilt them."

      - alert: RestripeStripesExposed
        expr: max by (job) (restripe_exposed_stripes) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Stripes that survive fewer hosts or zones than they should: {{ $value }}. `restripe status` says why."

      - alert: RestripeNodesDown
        expr: max by (job) (restripe_nodes{state="down"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Nodes that are down: {{ $value }}. Start them, or remove them with `restripe drain`."

      - alert: RestripeDisksNearlyFull
        expr: max by (job) (restripe_nodes_nearly_full) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Nodes over 90% full: {{ $value }}. Add nodes, and run `restripe rebalance`."

      - alert: RestripeDisksUnwritable
        expr: max by (job) (restripe_nodes_unwritable) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Nodes whose disk is full or takes no writes: {{ $value }}. `restripe status` names them."

      - alert: RestripeCatalogShortOfSpace
        expr: max by (job) (restripe_catalog_short_of_space) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The catalog is full or nearly so. `restripe status` says what to do.

      - alert: RestripeCatalogMayLoseCommits
        expr: max by (job) (restripe_catalog_may_lose_commits) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: PostgreSQL can lose a commit, or lacks its standby. `restripe status` says why.

      - alert: RestripeStaleCredentials
        expr: restripe_stale_credentials > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A service cannot read its token file or its certificates again, and keeps the old ones. See its log.

      - alert: RestripeCatalogDamaged
        expr: max by (job) (restripe_damaged_records) > 0
        labels: {severity: critical}
        annotations:
          summary: "Damaged catalog records: {{ $value }}. Run `restripe catalog recover`."

      - alert: RestripeCatalogCopiesLag
        expr: max by (job) (restripe_catalog_copy_lag_seconds) > 300
        labels: {severity: critical}
        annotations:
          summary: The nodes' copies of the catalog are too few or out of date. `restripe status` says why.

      - alert: RestripeCatalogLacksChanges
        expr: max by (job) (restripe_catalog_lacking_epochs) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The nodes have changes that the catalog lacks. `restripe status` says what to do.

      - alert: RestripeWorkerPanicked
        expr: sum by (job, worker) (increase(restripe_worker_panics[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.worker }} worker has panicked, which is a bug. The service's log has the message."

      # With no schedule, a scrub is overdue after 60 days.
      - alert: RestripeScrubOverdue
        expr: >-
          min by (job) (restripe_scrub_age_seconds)
          > (2 * max by (job) (restripe_scrub_interval_seconds > 0) or max by (job) (restripe_scrub_age_seconds) * 0 + 60 * 86400)
        labels: {severity: warning}
        annotations:
          summary: No scrub has finished for too long. Run `restripe scrub`.

      # Without this, a coordinator that has died would silence every rule above.
      - alert: RestripeCoordinatorSilent
        expr: absent(restripe_lost_stripes)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No coordinator reports its metrics.

      # 501 is for what is not implemented, which clients try as a matter of course.
      - alert: RestripeS3Failing
        expr: >-
          sum by (job) (rate(restripe_s3_requests_total{status=~"5..", status!="501"}[5m]))
          > 0.01 * sum by (job) (rate(restripe_s3_requests_total[5m]))
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Over 1% of S3 requests fail. The gateway's log has the causes.

      - alert: RestripeAuditLinesLost
        expr: sum by (job) (increase(restripe_audit_lines_lost_total[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: The audit log cannot be written. Its disk may be full.

      - alert: RestripeBucketNearQuota
        expr: >-
          max by (job, bucket) (sum without (state) (restripe_bucket_bytes) / restripe_bucket_quota_bytes) > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The bucket {{ $labels.bucket }} has used over 90% of its quota."
