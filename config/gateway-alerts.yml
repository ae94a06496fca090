# Prometheus alert rules for `edgealloc gateway --serve`. Give gateways that stand in for each other the same job
# label, and begin it with "gateway".
groups:
  - name: edgealloc-gateway
    rules:
      - alert: EdgeallocNoGatewayReady
        expr: max by (job) (edgealloc_gateway_ready) == 0 or max by (job) (up{job=~"gateway.*"}) == 0
        for: 1m
        labels: { severity: page }
        annotations:
          summary: No gateway of {{ $labels.job }} is ready. /readyz says why.
      - alert: EdgeallocGatewayNotReady
        expr: edgealloc_gateway_ready == 0 or up{job=~"gateway.*"} == 0
        for: 5m
        labels: { severity: ticket }
        annotations:
          summary: The gateway at {{ $labels.instance }} is down or not ready. /readyz says why.
      - alert: EdgeallocGatewayUnanswered
        expr: edgealloc_gateway_answer_age_seconds > 10
        for: 2m
        labels: { severity: page }
        annotations:
          summary: The daemon does not answer {{ $labels.instance }}, whose assignments grow stale. See its log.
      - alert: EdgeallocGatewayCannotWrite
        expr: increase(edgealloc_gateway_write_failures_total[5m]) > 0
        for: 2m
        labels: { severity: ticket }
        annotations:
          summary: "{{ $labels.instance }} cannot write its state, so a DELETE fails while the daemon is away."
      - alert: EdgeallocGatewayShortOfFiles
        expr: edgealloc_gateway_connections > 0.8 * edgealloc_gateway_connections_limit
        for: 5m
        labels: { severity: ticket }
        annotations:
          summary: "{{ $labels.instance }} nears its limit of open files. Raise LimitNOFILE."
      - alert: EdgeallocGatewayFull
        expr: edgealloc_gateway_users > 0.9 * edgealloc_gateway_users_limit
        for: 5m
        labels: { severity: ticket }
        annotations:
          summary: "{{ $labels.instance }} nears --max-users, beyond which it refuses new users."
      - alert: EdgeallocGatewayUnreadableFixes
        expr: >
          sum without (outcome) (rate(edgealloc_gateway_fixes_total{outcome="unreadable"}[10m]))
          > 0.1 * sum without (outcome) (rate(edgealloc_gateway_fixes_total[10m]))
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: "{{ $labels.instance }} cannot read over a tenth of the devices' messages. Its log shows some."
