# The traffic alerts fire while the monitor reports a change. Tune them with its --sensitivity.
# After a change: promtool test rules alerts.test.yml
groups:
  - name: beam-moments-traffic
    rules:
      - alert: BeamMomentsHotKey
        expr: beam_moments_change{kind="hot_key"} == 1
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.source }} ({{ $labels.field }}{{ with $labels.group }}, group {{ . }}{{ end }})
            has a hot key: {{ $labels.key }}

      - alert: BeamMomentsDistinctKeysJump
        expr: beam_moments_change{kind="flood"} == 1
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.source }} ({{ $labels.field }}{{ with $labels.group }}, group {{ . }}{{ end }})
            has far more distinct keys than usual

      - alert: BeamMomentsDistinctKeysCollapse
        expr: beam_moments_change{kind="collapse"} == 1
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.source }} ({{ $labels.field }}{{ with $labels.group }}, group {{ . }}{{ end }})
            has far fewer distinct keys than usual

      - alert: BeamMomentsRecordsSurge
        expr: beam_moments_change{kind="surge"} == 1
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.source }} ({{ $labels.field }}{{ with $labels.group }}, group {{ . }}{{ end }})
            has far more records than usual

      - alert: BeamMomentsRecordsDrop
        expr: beam_moments_change{kind="drop"} == 1
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.source }} ({{ $labels.field }}{{ with $labels.group }}, group {{ . }}{{ end }})
            has far fewer records than usual

      - alert: BeamMomentsSilent
        expr: beam_moments_change{kind="silent"} == 1
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.source }} ({{ $labels.field }}{{ with $labels.group }}, group {{ . }}{{ end }})
            has gone silent

      - alert: BeamMomentsMissingValues
        expr: beam_moments_change{kind="missing"} == 1
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.source }} ({{ $labels.field }}{{ with $labels.group }}, group {{ . }}{{ end }})
            lacks the field in more records than usual

      # The median of the past hour. The offset keeps the start of a change out of it.
      - record: beam_moments:f0:median1h
        expr: quantile_over_time(0.5, beam_moments_f0[1h] offset 5m)

  - name: beam-moments-records
    rules:
      - alert: BeamMomentsLateRecords
        expr: |
          sum without (outcome) (rate(beam_moments_records_total{outcome="late"}[10m]))
          / sum without (outcome) (rate(beam_moments_records_total{outcome!="filtered"}[10m])) > 0.01
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $value | humanizePercentage }} of {{ $labels.source }} came too late to be counted:
            raise --grace

      - alert: BeamMomentsUndecodableRecords
        # The second half serves `beam-moments dashboard`, which has rows but no counters.
        expr: |
          sum without (outcome) (increase(beam_moments_records_total{outcome="undecodable"}[10m])) > 0
          or sum without (reason, window) (
            max_over_time(beam_moments_window_skipped_records{reason="undecodable"}[10m])
          ) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.source }} has records in which {{ $labels.field }} cannot be decoded"

      - alert: BeamMomentsLostOffsets
        # A loss found on resuming is there at the first scrape, where increase() cannot see it.
        expr: |
          increase(beam_moments_lost_offsets_total[10m]) > 0
          or (beam_moments_lost_offsets_total > 0 unless beam_moments_lost_offsets_total offset 10m)
        labels:
          severity: warning
        annotations:
          summary: "Retention removed records of {{ $labels.source }} before they were read"

  - name: beam-moments-monitor
    rules:
      - alert: BeamMomentsDown
        expr: up{job="beam-moments"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "The monitor at {{ $labels.instance }} does not answer"

      - alert: BeamMomentsStalled
        expr: |
          time() - beam_moments_last_contact_timestamp_seconds > 120
          or (
            min_over_time(beam_moments_lag_offsets[5m]) > 0
            and sum without (field, outcome) (increase(beam_moments_records_total[5m])) == 0
          )
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: >-
            The monitor of {{ $labels.source }} has lost its brokers, or has a backlog and reads nothing

      - alert: BeamMomentsUnreadable
        # The source is a topic, or the cluster.
        expr: beam_moments_change{kind="unreadable"} == 1
        labels:
          severity: critical
        annotations:
          summary: "The monitor cannot read {{ $labels.source }}"

      - alert: BeamMomentsNoticesStuck
        expr: beam_moments_notices_stuck_seconds > 300
        labels:
          severity: critical
        annotations:
          summary: "Notices for {{ $labels.receiver }} have waited for over five minutes"

      - alert: BeamMomentsNoticesDropped
        # Notices dropped on resuming are there at the first scrape, where increase() cannot see them.
        expr: |
          increase(beam_moments_notices_dropped_total[1h]) > 0
          or (beam_moments_notices_dropped_total > 0 unless beam_moments_notices_dropped_total offset 1h)
        labels:
          severity: critical
        annotations:
          summary: "Notices for {{ $labels.receiver }} were dropped: run beam-moments notify-test"

      - alert: BeamMomentsNoWindows
        # With --where, a window in which no record matches has no row.
        expr: |
          time() - beam_moments_window_end_timestamp_seconds{where=""}
          > 2 * beam_moments_window_length_seconds + 300
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.source }} has no recent window: the topic is silent, or the job is behind or stopped
