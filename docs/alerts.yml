# Prometheus alert rules. One job is one app, and its name begins with "bottomk".
groups:
  - name: bottomk
    rules:
      - alert: BottomkDown
        expr: up{job=~"bottomk.*"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The worker does not answer. Its exit code and last log line say why.

      - alert: BottomkStalled
        expr: bottomk_healthy == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The worker's loop is not moving. Restart it; nothing is lost.

      - alert: BottomkNotReady
        expr: bottomk_ready == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The worker is still joining its groups or restoring state.

      - alert: BottomkNotFlushing
        expr: time() - bottomk_last_flush_timestamp_seconds > 300 and bottomk_ready == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The worker cannot store state or commit. Check Kafka and Schema Registry.

      - alert: BottomkFallingBehind
        # More than five minutes of work, and growing.
        expr: >-
          sum by (job) (bottomk_lag_records)
            > 300 * sum by (job) (rate(bottomk_records_read_total[5m]))
          and sum by (job) (deriv(bottomk_lag_records[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Records arrive faster than they are counted. Start more workers.

      - alert: BottomkRejecting
        expr: >-
          sum by (job) (rate(bottomk_records_rejected_total[5m]))
            > 0.01 * sum by (job) (rate(bottomk_records_read_total[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of records are rejected. The log says why.

      - alert: BottomkLateRecords
        expr: >-
          sum by (job) (rate(bottomk_records_late_total[5m]))
            > 0.01 * sum by (job) (rate(bottomk_records_read_total[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of records only revise a closed window. Consider a longer --grace.

      - alert: BottomkDroppingRecords
        expr: sum by (job) (increase(bottomk_records_dropped_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Records came too late to be counted. The log says which --retain would keep them.

      - alert: BottomkIncomplete
        expr: max by (job) (bottomk_incomplete) == 1
        labels: {severity: warning}
        annotations:
          summary: Records or state were lost under --accept-loss, so counts may be short.
