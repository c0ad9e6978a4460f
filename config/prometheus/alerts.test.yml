# promtool test rules alerts.test.yml
rule_files:
  - alerts.yml
evaluation_interval: 1m

tests:
  - name: each kind of change fires its own alert while it lasts
    interval: 1m
    input_series:
      - {series: 'beam_moments_change{source="orders",field="user",group="2",kind="hot_key",key="bot"}', values: _x5 1 1 stale}
      - {series: 'beam_moments_change{source="orders",field="user",group="2",kind="flood"}', values: _x5 1 1 stale}
      - {series: 'beam_moments_change{source="orders",field="user",group="2",kind="collapse"}', values: _x5 1 1 stale}
      - {series: 'beam_moments_change{source="orders",field="user",group="2",kind="surge"}', values: _x5 1 1 stale}
      - {series: 'beam_moments_change{source="orders",field="user",group="2",kind="drop"}', values: _x5 1 1 stale}
      - {series: 'beam_moments_change{source="orders",field="user",group="2",kind="silent"}', values: _x5 1 1 stale}
      - {series: 'beam_moments_change{source="orders",field="user",group="2",kind="missing"}', values: _x5 1 1 stale}
    alert_rule_test:
      - {eval_time: 4m, alertname: BeamMomentsHotKey}
      - {eval_time: 8m, alertname: BeamMomentsHotKey}
      - eval_time: 5m
        alertname: BeamMomentsHotKey
        exp_alerts:
          - exp_labels: {severity: warning, source: orders, field: user, group: "2", kind: hot_key, key: bot}
            exp_annotations: {summary: "orders (user, group 2) has a hot key: bot"}
      - eval_time: 5m
        alertname: BeamMomentsDistinctKeysJump
        exp_alerts:
          - exp_labels: {severity: warning, source: orders, field: user, group: "2", kind: flood}
            exp_annotations: {summary: "orders (user, group 2) has far more distinct keys than usual"}
      - eval_time: 5m
        alertname: BeamMomentsDistinctKeysCollapse
        exp_alerts:
          - exp_labels: {severity: warning, source: orders, field: user, group: "2", kind: collapse}
            exp_annotations: {summary: "orders (user, group 2) has far fewer distinct keys than usual"}
      - eval_time: 5m
        alertname: BeamMomentsRecordsSurge
        exp_alerts:
          - exp_labels: {severity: warning, source: orders, field: user, group: "2", kind: surge}
            exp_annotations: {summary: "orders (user, group 2) has far more records than usual"}
      - eval_time: 5m
        alertname: BeamMomentsRecordsDrop
        exp_alerts:
          - exp_labels: {severity: warning, source: orders, field: user, group: "2", kind: drop}
            exp_annotations: {summary: "orders (user, group 2) has far fewer records than usual"}
      - eval_time: 5m
        alertname: BeamMomentsSilent
        exp_alerts:
          - exp_labels: {severity: warning, source: orders, field: user, group: "2", kind: silent}
            exp_annotations: {summary: "orders (user, group 2) has gone silent"}
      - eval_time: 5m
        alertname: BeamMomentsMissingValues
        exp_alerts:
          - exp_labels: {severity: warning, source: orders, field: user, group: "2", kind: missing}
            exp_annotations: {summary: "orders (user, group 2) lacks the field in more records than usual"}

  - name: late records fire above one in a hundred
    interval: 1m
    input_series:
      - {series: 'beam_moments_records_total{source="orders",field="user",outcome="counted"}', values: 0+950x20}
      - {series: 'beam_moments_records_total{source="orders",field="user",outcome="late"}', values: 0+50x20}
      - {series: 'beam_moments_records_total{source="clicks",field="user",outcome="counted"}', values: 0+999x20}
      - {series: 'beam_moments_records_total{source="clicks",field="user",outcome="late"}', values: 0+1x20}
    alert_rule_test:
      - {eval_time: 3m, alertname: BeamMomentsLateRecords}
      - eval_time: 15m
        alertname: BeamMomentsLateRecords
        exp_alerts:
          - exp_labels: {severity: warning, source: orders, field: user}
            exp_annotations: {summary: "5% of orders came too late to be counted: raise --grace"}

  - name: undecodable records fire once, from counters or from rows, and clear
    interval: 1m
    input_series:
      - {series: 'beam_moments_records_total{source="orders",field="user",outcome="undecodable"}', values: 0x4 3x25}
      - {series: 'beam_moments_window_skipped_records{source="orders",field="user",window="1m",reason="undecodable"}', values: 0x4 3 0x24}
      - {series: 'beam_moments_window_skipped_records{source="flink",field="user",window="1m",reason="undecodable"}', values: 0x4 3 0x24}
    alert_rule_test:
      - {eval_time: 4m, alertname: BeamMomentsUndecodableRecords}
      - eval_time: 6m
        alertname: BeamMomentsUndecodableRecords
        exp_alerts:
          - exp_labels: {severity: warning, source: orders, field: user}
            exp_annotations: {summary: orders has records in which user cannot be decoded}
          - exp_labels: {severity: warning, source: flink, field: user}
            exp_annotations: {summary: flink has records in which user cannot be decoded}
      - {eval_time: 20m, alertname: BeamMomentsUndecodableRecords}

  - name: lost offsets fire, also when they were lost before the first scrape
    interval: 1m
    input_series:
      - {series: 'beam_moments_lost_offsets_total{source="orders"}', values: 0x14 40x15}
      - {series: 'beam_moments_lost_offsets_total{source="resumed"}', values: 40x30}
    alert_rule_test:
      - eval_time: 2m
        alertname: BeamMomentsLostOffsets
        exp_alerts:
          - exp_labels: {severity: warning, source: resumed}
            exp_annotations: {summary: Retention removed records of resumed before they were read}
      - eval_time: 16m
        alertname: BeamMomentsLostOffsets
        exp_alerts:
          - exp_labels: {severity: warning, source: orders}
            exp_annotations: {summary: Retention removed records of orders before they were read}
      - {eval_time: 28m, alertname: BeamMomentsLostOffsets}

  - name: a monitor that does not answer fires after two minutes
    interval: 1m
    input_series:
      - {series: 'up{job="beam-moments",instance="monitor:8080"}', values: 1 1 0x5}
    alert_rule_test:
      - {eval_time: 3m, alertname: BeamMomentsDown}
      - eval_time: 4m
        alertname: BeamMomentsDown
        exp_alerts:
          - exp_labels: {severity: critical, job: beam-moments, instance: "monitor:8080"}
            exp_annotations: {summary: "The monitor at monitor:8080 does not answer"}

  - name: silent brokers and an unread backlog are stalls, an idle or busy topic is not
    interval: 1m
    input_series:
      - {series: 'beam_moments_last_contact_timestamp_seconds{source="cut"}', values: 0+60x5 300x14}
      - {series: 'beam_moments_last_contact_timestamp_seconds{source="idle"}', values: 0+60x20}
      - {series: 'beam_moments_lag_offsets{source="idle"}', values: 0x20}
      - {series: 'beam_moments_records_total{source="idle",field="user",outcome="counted"}', values: 70x20}
      - {series: 'beam_moments_lag_offsets{source="busy"}', values: 900x20}
      - {series: 'beam_moments_records_total{source="busy",field="user",outcome="counted"}', values: 0+100x20}
      - {series: 'beam_moments_lag_offsets{source="stuck"}', values: 900x20}
      - {series: 'beam_moments_records_total{source="stuck",field="user",outcome="counted"}', values: 0+100x5 500x14}
    alert_rule_test:
      - {eval_time: 6m, alertname: BeamMomentsStalled}
      - eval_time: 15m
        alertname: BeamMomentsStalled
        exp_alerts:
          - exp_labels: {severity: critical, source: cut}
            exp_annotations: {summary: "The monitor of cut has lost its brokers, or has a backlog and reads nothing"}
          - exp_labels: {severity: critical, source: stuck}
            exp_annotations: {summary: "The monitor of stuck has lost its brokers, or has a backlog and reads nothing"}

  - name: the wait for a window follows its length
    interval: 1m
    input_series:
      - {series: 'beam_moments_window_end_timestamp_seconds{source="orders",window="1m"}', values: 0+60x5 300x14}
      - {series: 'beam_moments_window_length_seconds{source="orders",window="1m"}', values: 60x20}
      - {series: 'beam_moments_window_end_timestamp_seconds{source="orders",window="1h"}', values: 0x20}
      - {series: 'beam_moments_window_length_seconds{source="orders",window="1h"}', values: 3600x20}
      - {series: 'beam_moments_window_end_timestamp_seconds{source="orders",window="1m",where="type=refund"}', values: 0x20}
      - {series: 'beam_moments_window_length_seconds{source="orders",window="1m",where="type=refund"}', values: 60x20}
    alert_rule_test:
      - {eval_time: 11m, alertname: BeamMomentsNoWindows}
      - eval_time: 15m
        alertname: BeamMomentsNoWindows
        exp_alerts:
          - exp_labels: {severity: warning, source: orders, window: 1m}
            exp_annotations: {summary: "orders has no recent window: the topic is silent, or the job is behind or stopped"}

  - name: what cannot be read fires its own alert, and is not taken for a silence
    interval: 1m
    input_series:
      - {series: 'beam_moments_change{source="prod",kind="unreadable"}', values: _x5 1 1 stale}
    alert_rule_test:
      - {eval_time: 5m, alertname: BeamMomentsSilent}
      - eval_time: 5m
        alertname: BeamMomentsUnreadable
        exp_alerts:
          - exp_labels: {severity: critical, source: prod, kind: unreadable}
            exp_annotations: {summary: The monitor cannot read prod}
      - {eval_time: 8m, alertname: BeamMomentsUnreadable}

  - name: notices are stuck after five minutes, and not while a busy receiver keeps up
    interval: 1m
    input_series:
      - {series: 'beam_moments_notices_stuck_seconds{receiver="--notify 1"}', values: 0+60x9 0x5}
      - {series: 'beam_moments_notices_stuck_seconds{receiver="--notify 2"}', values: 30x15}
    alert_rule_test:
      - {eval_time: 5m, alertname: BeamMomentsNoticesStuck}
      - eval_time: 6m
        alertname: BeamMomentsNoticesStuck
        exp_alerts:
          - exp_labels: {severity: critical, receiver: "--notify 1"}
            exp_annotations: {summary: "Notices for --notify 1 have waited for over five minutes"}
      - {eval_time: 10m, alertname: BeamMomentsNoticesStuck}

  - name: dropped notices fire for an hour, also when they were dropped before the first scrape
    interval: 1m
    input_series:
      - {series: 'beam_moments_notices_dropped_total{receiver="--notify 1"}', values: 0x69 2x70}
      - {series: 'beam_moments_notices_dropped_total{receiver="--notify 2"}', values: 3x140}
    alert_rule_test:
      - eval_time: 2m
        alertname: BeamMomentsNoticesDropped
        exp_alerts:
          - exp_labels: {severity: critical, receiver: "--notify 2"}
            exp_annotations: {summary: "Notices for --notify 2 were dropped: run beam-moments notify-test"}
      - eval_time: 71m
        alertname: BeamMomentsNoticesDropped
        exp_alerts:
          - exp_labels: {severity: critical, receiver: "--notify 1"}
            exp_annotations: {summary: "Notices for --notify 1 were dropped: run beam-moments notify-test"}
      - {eval_time: 135m, alertname: BeamMomentsNoticesDropped}
