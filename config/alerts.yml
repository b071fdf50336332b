# Prometheus rules for a station whose /metrics is scraped by a job named `dprep`.
groups:
  - name: dprep
    rules:
      - alert: DprepDown
        expr: up{job="dprep"} == 0
        for: 5m
        labels: { severity: critical }
        annotations: { summary: The console does not answer. }
      - alert: DprepUnhealthy
        expr: dprep_healthy == 0
        for: 5m
        labels: { severity: critical }
        annotations: { summary: Work is stuck. `dprep health` gives the cause. }
      - alert: DprepFeedSilent
        expr: dprep_feed_silent == 1
        labels: { severity: critical }
        annotations: { summary: No Level 0 has come for station.silence_seconds. }
      - alert: DprepDiskFilling
        expr: dprep_disk_free_bytes < 2 * 1024 ^ 3 or predict_linear(dprep_disk_free_bytes[6h], 3 * 86400) < 0
        for: 30m
        labels: { severity: warning }
        annotations: { summary: The disk has under 2 GiB free or fills within three days. }
      - alert: DprepHalted
        expr: dprep_segments{state="halted"} > 0
        for: 10m
        labels: { severity: critical }
        annotations: { summary: An orbit number is needed. Run `dprep boot`. }
      - alert: DprepOrbitCountChanged
        expr: dprep_orbit_count_changes > 0
        labels: { severity: warning }
        annotations: { summary: "`dprep boot` has moved the orbit count. Undo it, or dismiss it." }
      - alert: DprepFailures
        expr: dprep_failed_runs + dprep_set_aside_messages + dprep_handoffs_failed > 0
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "A run, a mail or a hand-off has failed. See the console." }
      - alert: DprepTables
        expr: dprep_needs_person{kind=~"tables|table-fetch|past-iers-table|past-leap-table"} > 0
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "A table of Earth orientation or of leap seconds needs renewing ({{ $labels.kind }})." }
      - alert: DprepNeedsPerson
        # All that no other rule names. An open request has two days, below.
        expr: dprep_needs_person{severity="action",kind!~"requests|feed|disk|halted|count-changes|failed|set-aside|hand-offs|tables|table-fetch|past-iers-table|past-leap-table"} > 0
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "Something needs a person ({{ $labels.kind }}). The console says what to run." }
      - alert: DprepRequestsOpen
        expr: dprep_requests_open > 0
        for: 2d
        labels: { severity: warning }
        annotations: { summary: A request for replacement data has been open for two days. }
