# promtool test rules alerts.test.yml
rule_files:
  - alerts.yml
evaluation_interval: 1m

tests:
  - name: a hot key fires, unless the records or the keys are few
    interval: 1m
    input_series:
      - {series: 'beam_moments_hot_key_ratio{source="orders",field="user",group="2",key="bot"}', values: 0.1x4 0.4x4}
      - {series: 'beam_moments_window_records{source="orders",field="user",group="2"}', values: 5000x9}
      - {series: 'beam_moments_f0_lower{source="orders",field="user",group="2"}', values: 900x9}
      - {series: 'beam_moments_hot_key_ratio{source="orders",field="country",key="US"}', values: 0.6x9}
      - {series: 'beam_moments_window_records{source="orders",field="country"}', values: 5000x9}
      - {series: 'beam_moments_f0_lower{source="orders",field="country"}', values: 5x9}
      - {series: 'beam_moments_hot_key_ratio{source="quiet",field="user",key="ann"}', values: 0.3x9}
      - {series: 'beam_moments_window_records{source="quiet",field="user"}', values: 40x9}
      - {series: 'beam_moments_f0_lower{source="quiet",field="user"}', values: 25x9}
    alert_rule_test:
      - {eval_time: 4m, alertname: BeamMomentsHotKey}
      - eval_time: 5m
        alertname: BeamMomentsHotKey
        exp_alerts:
          - exp_labels: {severity: warning, source: orders, field: user, group: "2", key: bot}
            exp_annotations: {summary: "bot holds 40% of orders (user, group 2)"}

  - name: a jump or collapse fires only when the whole interval is past the threshold
    interval: 1m
    input_series:
      - {series: 'beam_moments_f0{source="orders",field="user"}', values: 1000x59 2050 3100 490 200}
      - {series: 'beam_moments_f0_lower{source="orders",field="user"}', values: 970x59 1990 3000 475 190}
      - {series: 'beam_moments_f0_upper{source="orders",field="user"}', values: 1030x59 2110 3200 505 210}
      - {series: 'beam_moments_f0{source="quiet",field="user"}', values: 5x59 5 20 5 1}
      - {series: 'beam_moments_f0_lower{source="quiet",field="user"}', values: 5x59 5 20 5 1}
      - {series: 'beam_moments_f0_upper{source="quiet",field="user"}', values: 5x59 5 20 5 1}
    alert_rule_test:
      - {eval_time: 60m, alertname: BeamMomentsDistinctKeysJump}
      - eval_time: 61m
        alertname: BeamMomentsDistinctKeysJump
        exp_alerts:
          - exp_labels: {severity: warning, source: orders, field: user}
            exp_annotations: {summary: orders (user) has 3 times its usual distinct keys}
      - {eval_time: 62m, alertname: BeamMomentsDistinctKeysCollapse}
      - eval_time: 63m
        alertname: BeamMomentsDistinctKeysCollapse
        exp_alerts:
          - exp_labels: {severity: warning, source: orders, field: user}
            exp_annotations: {summary: orders (user) has 21% of its usual distinct keys}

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
    alert_rule_test:
      - {eval_time: 11m, alertname: BeamMomentsNoWindows}
      - eval_time: 15m
        alertname: BeamMomentsNoWindows
        exp_alerts:
          - exp_labels: {severity: warning, source: orders, window: 1m}
            exp_annotations: {summary: "orders has no recent window: the topic is silent, or the job is behind or stopped"}
