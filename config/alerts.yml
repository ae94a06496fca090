# Prometheus alert rules. Give the daemons of one prefix, leader and standbys, the same job label.
groups:
  - name: edgealloc
    rules:
      - alert: EdgeallocNotReady
        # A standby is silent here, so that it can have a Prometheus of its own. The leader's says if that one fails.
        expr: >
          (edgealloc_ready == 0 unless on (job, instance) edgealloc_standing_by == 1)
          unless on (job) edgealloc_ready == 1 or absent(edgealloc_ready)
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
      - alert: EdgeallocStandbyCold
        expr: edgealloc_leader == 0 and edgealloc_standby_warm == 0
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: The standby at {{ $labels.instance }} would be slow to take over, or unable to. `edgealloc status` says why.
      - alert: EdgeallocFallingBehind
        expr: min_over_time(edgealloc_event_delay_seconds[5m]) > 2
        for: 1m
        labels: { severity: page }
        annotations:
          summary: Events wait for seconds before they are answered. Check commit latency, or split the region.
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
        for: 2m
        labels: { severity: ticket }
        annotations:
          summary: The broker connection keeps breaking. The daemon's log says why.
      - alert: EdgeallocServersHeld
        expr: edgealloc_servers_held > 0
        for: 15s
        labels: { severity: page }
        annotations:
          summary: Many servers went offline together. Their users stay for server_hold_s. Check the network.
      - alert: EdgeallocServerOffline
        expr: edgealloc_servers_offline > edgealloc_servers_booting
        for: 5m
        labels: { severity: ticket }
        annotations:
          summary: Servers are offline. `edgealloc status` names them.
      - alert: EdgeallocUsableShareLow
        expr: edgealloc_server_usable_share < 0.7
        for: 15m
        labels: { severity: ticket }
        annotations:
          summary: Server {{ $labels.server }} carries far less than its stated capacity. It is slow, or shared, or the demands are understated, which `edgealloc status` would say.
      - alert: EdgeallocDrainStuck
        expr: edgealloc_draining_users > 0 and delta(edgealloc_draining_users[5m]) == 0
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: A drain has users left with nowhere to go. `edgealloc server ID` lists them.
      - alert: EdgeallocHistoryFailing
        expr: edgealloc_history_failing == 1
        for: 5m
        labels: { severity: ticket }
        annotations:
          summary: The history cannot be written; see the log. Decisions go on.
