# Prometheus alert rules. Every server reports the same gauges, so the rules take the maximum.
groups:
  - name: checkerq
    rules:
      - alert: CheckerqPoolDown
        expr: min by (pool) (checkerq_pool_up) == 0
        for: 1m
        labels: {severity: page}
        annotations:
          summary: "The pool {{ $labels.pool }} is not answering, so its queues get 503."

      - alert: CheckerqPoolFull
        expr: max by (pool) (checkerq_pool_full) == 1
        labels: {severity: page}
        annotations:
          summary: "The disk of the pool {{ $labels.pool }} is full, so new work gets 503."

      - alert: CheckerqWorkIsWaiting
        expr: max by (project, queue) (checkerq_queue_oldest_wait_seconds) > 600
        for: 2m
        labels: {severity: page}
        annotations:
          summary: "Work has waited ten minutes in {{ $labels.queue }}. The console says why."

      - alert: CheckerqGraderIsFailing
        expr: max by (project, queue) (checkerq_queue_failing) == 1
        for: 2m
        labels: {severity: page}
        annotations:
          summary: "The latest submissions in {{ $labels.queue }} all ended without a grade."

      - alert: CheckerqManyGetNoGrade
        expr: >
          sum by (project) (increase(checkerq_outcomes_total{outcome=~"error|expired"}[30m])) > 5
          and sum by (project) (increase(checkerq_outcomes_total{outcome=~"error|expired"}[30m]))
          / sum by (project) (increase(checkerq_outcomes_total{outcome!="withdrawn"}[30m])) > 0.2
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: "Over a fifth of the submissions of {{ $labels.project }} get no grade."

      - alert: CheckerqLeasesAreLapsing
        expr: sum(rate(checkerq_lapsed_leases_total[10m])) * 60 > 1
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: Checkers are dying or overrunning their leases.

      - alert: CheckerqDeliveriesArePilingUp
        expr: sum(max by (pool) (checkerq_deliveries{state="pending"})) > 100
        for: 10m
        labels: {severity: page}
        annotations:
          summary: Grades are not reaching their producer. They are kept and retried.

      - alert: CheckerqDeliveriesFailed
        expr: sum(max by (pool) (checkerq_deliveries{state="failed"})) > 0
        labels: {severity: ticket}
        annotations:
          summary: Some deliveries were given up. Resend them before their retention ends.

      - alert: CheckerqRequestsAreFailing
        expr: >
          sum(rate(checkerq_request_seconds_count{status=~"5.."}[5m]))
          / sum(rate(checkerq_request_seconds_count[5m])) > 0.02
        for: 5m
        labels: {severity: page}
        annotations:
          summary: More than 2% of requests are failing.

      - alert: CheckerqClockIsWrong
        expr: abs(checkerq_clock_skew_seconds) > 2
        for: 2m
        labels: {severity: ticket}
        annotations:
          summary: This machine's clock differs from the time that the servers agree on.
