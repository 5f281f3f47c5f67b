# For `promtool test rules`. Each alert is quiet at one moment, and fires at the next.
rule_files: [../../deploy/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'restripe_lost_stripes{job="a"}', values: 0x9 3x60}
    alert_rule_test:
      - {alertname: RestripeStripesLost, eval_time: 10m}
      - alertname: RestripeStripesLost
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, job: a}
            exp_annotations: {summary: "Stripes that cannot be read: 3. Start the nodes that are down."}
  - interval: 1m
    input_series:
      - {series: 'restripe_degraded_stripes{job="a"}', values: 0x9 7x60}
    alert_rule_test:
      - {alertname: RestripeStripesDegraded, eval_time: 39m}
      - alertname: RestripeStripesDegraded
        eval_time: 41m
        exp_alerts:
          - exp_labels: {severity: warning, job: a}
            exp_annotations: {summary: "Stripes that lack shards: 7. See `restripe jobs` for why repair has not rebuilt them."}
  - interval: 1m
    input_series:
      - {series: 'restripe_exposed_stripes{job="a"}', values: 0x9 4x60}
    alert_rule_test:
      - {alertname: RestripeStripesExposed, eval_time: 39m}
      - alertname: RestripeStripesExposed
        eval_time: 41m
        exp_alerts:
          - exp_labels: {severity: warning, job: a}
            exp_annotations:
              summary: "Stripes that survive fewer hosts or zones than they should: 4. `restripe status` says why."
  - interval: 1m
    input_series:
      - {series: 'restripe_nodes{state="down",job="a"}', values: 0x9 2x60}
      - {series: 'restripe_nodes{state="up",job="a"}', values: 16x70}
    alert_rule_test:
      - {alertname: RestripeNodesDown, eval_time: 14m}
      - alertname: RestripeNodesDown
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, job: a}
            exp_annotations: {summary: "Nodes that are down: 2. Start them, or remove them with `restripe drain`."}
  - interval: 1m
    input_series:
      - {series: 'restripe_nodes_nearly_full{job="a"}', values: 0x9 1x60}
    alert_rule_test:
      - {alertname: RestripeDisksNearlyFull, eval_time: 24m}
      - alertname: RestripeDisksNearlyFull
        eval_time: 26m
        exp_alerts:
          - exp_labels: {severity: warning, job: a}
            exp_annotations: {summary: "Nodes over 90% full: 1. Add nodes, and run `restripe rebalance`."}
  - interval: 1m
    input_series:
      - {series: 'restripe_nodes_unwritable{job="a"}', values: 0x9 1x60}
    alert_rule_test:
      - {alertname: RestripeDisksUnwritable, eval_time: 14m}
      - alertname: RestripeDisksUnwritable
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: critical, job: a}
            exp_annotations: {summary: "Nodes whose disk is full or takes no writes: 1. `restripe status` names them."}
  - interval: 1m
    input_series:
      - {series: 'restripe_catalog_short_of_space{job="a"}', values: 0x9 1x60}
    alert_rule_test:
      - {alertname: RestripeCatalogShortOfSpace, eval_time: 10m}
      - alertname: RestripeCatalogShortOfSpace
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, job: a}
            exp_annotations: {summary: "The catalog is full or nearly so. `restripe status` says what to do."}
  - interval: 1m
    input_series:
      - {series: 'restripe_catalog_may_lose_commits{job="a"}', values: 1x90}
    alert_rule_test:
      - {alertname: RestripeCatalogMayLoseCommits, eval_time: 9m}
      - alertname: RestripeCatalogMayLoseCommits
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, job: a}
            exp_annotations: {summary: "PostgreSQL can lose a commit, or lacks its standby. `restripe status` says why."}
  - interval: 1m
    input_series:
      - {series: 'restripe_stale_credentials{job="a"}', values: 1x9}
    alert_rule_test:
      - {alertname: RestripeStaleCredentials, eval_time: 4m}
      - alertname: RestripeStaleCredentials
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: a}
            exp_annotations:
              summary: A service cannot read its token file or its certificates again, and keeps the old ones. See its log.
  - interval: 1m
    input_series:
      - {series: 'restripe_damaged_records{job="a"}', values: 0x9 1x60}
    alert_rule_test:
      - {alertname: RestripeCatalogDamaged, eval_time: 9m}
      - alertname: RestripeCatalogDamaged
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: a}
            exp_annotations: {summary: "Damaged catalog records: 1. Run `restripe catalog recover`."}
  - interval: 1m
    input_series:
      - {series: 'restripe_catalog_lacking_epochs{job="a"}', values: 0x9 1x60}
    alert_rule_test:
      - {alertname: RestripeCatalogLacksChanges, eval_time: 10m}
      - alertname: RestripeCatalogLacksChanges
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, job: a}
            exp_annotations: {summary: "The nodes have changes that the catalog lacks. `restripe status` says what to do."}
  - interval: 1m
    input_series:
      - {series: 'restripe_catalog_copy_lag_seconds{job="a"}', values: 0+60x60}
    alert_rule_test:
      - {alertname: RestripeCatalogCopiesLag, eval_time: 5m}
      - alertname: RestripeCatalogCopiesLag
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: a}
            exp_annotations: {summary: "The nodes' copies of the catalog are too few or out of date. `restripe status` says why."}
  - interval: 1m
    input_series:
      - {series: 'restripe_scrub_age_seconds{job="a"}', values: 0+60x60}
      - {series: 'restripe_scrub_interval_seconds{job="a"}', values: 600x60}
    alert_rule_test:
      - {alertname: RestripeScrubOverdue, eval_time: 20m}
      - alertname: RestripeScrubOverdue
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: warning, job: a}
            exp_annotations: {summary: "No scrub has finished for too long. Run `restripe scrub`."}
  - interval: 1m
    input_series:
      - {series: 'restripe_scrub_age_seconds{job="a"}', values: 0+86400x70}
      - {series: 'restripe_scrub_interval_seconds{job="a"}', values: 0x70}
    alert_rule_test:
      - {alertname: RestripeScrubOverdue, eval_time: 60m}
      - alertname: RestripeScrubOverdue
        eval_time: 61m
        exp_alerts:
          - exp_labels: {severity: warning, job: a}
            exp_annotations: {summary: "No scrub has finished for too long. Run `restripe scrub`."}
  - interval: 1m
    input_series:
      - {series: 'restripe_lost_stripes{job="a"}', values: 0x9 stale}
    alert_rule_test:
      - {alertname: RestripeCoordinatorSilent, eval_time: 14m}
      - alertname: RestripeCoordinatorSilent
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No coordinator reports its metrics."}
  - interval: 1m
    input_series:
      - {series: 'restripe_worker_panics{job="a",worker="repair"}', values: 0x9 1x90}
    alert_rule_test:
      - {alertname: RestripeWorkerPanicked, eval_time: 9m}
      - alertname: RestripeWorkerPanicked
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, job: a, worker: repair}
            exp_annotations: {summary: "The repair worker has panicked, which is a bug. The service's log has the message."}
      - {alertname: RestripeWorkerPanicked, eval_time: 75m}
  - interval: 1m
    input_series:
      - {series: 'restripe_s3_requests_total{job="a",status="200"}', values: 0+100x40}
      - {series: 'restripe_s3_requests_total{job="a",status="501"}', values: 0+100x40}
      - {series: 'restripe_s3_requests_total{job="a",status="503"}', values: 0x15 10+10x25}
      - {series: 'restripe_audit_lines_lost_total{job="a"}', values: 0x15 1x25}
      - {series: 'restripe_bucket_quota_bytes{job="a",bucket="b"}', values: 100x40}
      - {series: 'restripe_bucket_bytes{job="a",bucket="b",state="current"}', values: 50x40}
      - {series: 'restripe_bucket_bytes{job="a",bucket="b",state="noncurrent"}', values: 40x15 41x25}
    alert_rule_test:
      - {alertname: RestripeS3Failing, eval_time: 15m}
      - alertname: RestripeS3Failing
        eval_time: 24m
        exp_alerts:
          - exp_labels: {severity: critical, job: a}
            exp_annotations: {summary: "Over 1% of S3 requests fail. The gateway's log has the causes."}
      - {alertname: RestripeAuditLinesLost, eval_time: 15m}
      - alertname: RestripeAuditLinesLost
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: warning, job: a}
            exp_annotations: {summary: "The audit log cannot be written. Its disk may be full."}
      - {alertname: RestripeBucketNearQuota, eval_time: 15m}
      - alertname: RestripeBucketNearQuota
        eval_time: 22m
        exp_alerts:
          - exp_labels: {severity: warning, job: a, bucket: b}
            exp_annotations: {summary: "The bucket b has used over 90% of its quota."}
