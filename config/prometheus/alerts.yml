# The thresholds suit windows of up to about five minutes. Rules on estimates use the cautious end
# of the interval, so that the error of a sketch cannot fire them.
# After a change: promtool test rules alerts.test.yml
groups:
  - name: beam-moments-traffic
    rules:
      - alert: BeamMomentsHotKey
        # Among few records or few keys, a large share is no news.
        expr: |
          beam_moments_hot_key_ratio > 0.25
          and ignoring (key) beam_moments_window_records >= 100
          and ignoring (key) beam_moments_f0_lower >= 20
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.key }} holds {{ $value | humanizePercentage }} of {{ $labels.source }}
            ({{ $labels.field }}{{ with $labels.group }}, group {{ . }}{{ end }})

      # The median of the past hour. The offset keeps the start of a change out of it.
      - record: beam_moments:f0:median1h
        expr: quantile_over_time(0.5, beam_moments_f0[1h] offset 5m)

      - alert: BeamMomentsDistinctKeysJump
        expr: |
          beam_moments_f0_lower / beam_moments:f0:median1h > 2
          and beam_moments_f0_lower - beam_moments:f0:median1h >= 30
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.source }} ({{ $labels.field }}{{ with $labels.group }}, group {{ . }}{{ end }})
            has {{ $value | humanize }} times its usual distinct keys

      - alert: BeamMomentsDistinctKeysCollapse
        expr: |
          beam_moments_f0_upper / beam_moments:f0:median1h < 0.5
          and beam_moments:f0:median1h - beam_moments_f0_upper >= 30
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.source }} ({{ $labels.field }}{{ with $labels.group }}, group {{ . }}{{ end }})
            has {{ $value | humanizePercentage }} of its usual distinct keys

  - name: beam-moments-records
    rules:
      - alert: BeamMomentsLateRecords
        expr: |
          sum without (outcome) (rate(beam_moments_records_total{outcome="late"}[10m]))
          / sum without (outcome) (rate(beam_moments_records_total[10m])) > 0.01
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

      - alert: BeamMomentsNoWindows
        # An empty window has no row, so a topic that falls silent shows here and not as a collapse.
        expr: |
          time() - beam_moments_window_end_timestamp_seconds
          > 2 * beam_moments_window_length_seconds + 300
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.source }} has no recent window: the topic is silent, or the job is behind or stopped
