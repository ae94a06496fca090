# Prometheus alert rules. Give the daemons of one prefix, leader and standbys, the same job label.
groups:
  - name: edgealloc
    rules:
      - alert: EdgeallocNotReady
        expr: max by (job) (edgealloc_ready) == 0 or absent(edgealloc_ready)
        for: 1m
        labels: { severity: page }
        annotations:
          summary: No daemon is answering events. `edgealloc status` says why.
      - alert: EdgeallocDaemonDown
        expr: up{job=~"edgealloc.*"} == 0
        for: 2m
        labels: { severity: page }
        annotations:
          summary: The daemon at {{ $labels.instance }} cannot be scraped.
      - alert: EdgeallocFallingBehind
        expr: min_over_time(edgealloc_backlog[5m]) > 500
        labels: { severity: page }
        annotations:
          summary: Events come faster than they are answered. Check commit latency, or split the region.
      - alert: EdgeallocManyInCloud
        expr: sum by (job) (edgealloc_users{level="cloud"}) / sum by (job) (edgealloc_users) > 0.3
        for: 15m
        labels: { severity: ticket }
        annotations:
          summary: Over 30% of users are in the cloud. The map shows where capacity or coverage is short.
      - alert: EdgeallocBadInput
        expr: sum by (job) (rate(edgealloc_events_total{outcome=~"refused|failed"}[10m])) > 1
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: Input is being refused. The log names the sender and the field.
      - alert: EdgeallocBrokerFlapping
        expr: increase(edgealloc_reconnects_total[15m]) > 5
        labels: { severity: ticket }
        annotations:
          summary: The broker connection keeps breaking. Is a second daemon using the same prefix?
