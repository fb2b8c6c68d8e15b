groups:
  - name: dvfsd
    rules:
      # Measured and modelled watts are kept apart: a model's scale may be only a guess.
      - record: origin:dvfsd_power_watts:sum
        expr: sum by (origin) (dvfsd_power_watts)

      # Hosts measure independently, so the half widths of their 95 % intervals add in quadrature.
      # Only live hosts count: a dry run is a placebo, and a simulated host saves nothing.
      - record: fleet:dvfsd_saving_watts:sum
        expr: sum(dvfsd_saving_watts{bound="value"} and on (instance) dvfsd_info{mode="live"})
      - record: fleet:dvfsd_saving_watts:margin
        expr: >-
          sqrt(sum(((dvfsd_saving_watts{bound="high"} - ignoring (bound) dvfsd_saving_watts{bound="low"}) / 2) ^ 2
          and on (instance) dvfsd_info{mode="live"}))

      # A plain sum of the hosts' totals would fall when a host leaves or is reinstalled. So the fleet's total adds up
      # each host's changes. Keep these four in this order: the first reads what the second recorded last time.
      - record: fleet:dvfsd_saving_joules:step
        expr: >-
          sum((dvfsd_saving_accumulated_joules{bound="value"} and on (instance) dvfsd_info{mode="live"})
          - last_over_time(instance:dvfsd_saving_accumulated_joules:live[15m])) or vector(0)
      - record: instance:dvfsd_saving_accumulated_joules:live
        expr: dvfsd_saving_accumulated_joules{bound="value"} and on (instance) dvfsd_info{mode="live"}
      - record: fleet:dvfsd_saving_accumulated_joules:sum
        expr: >-
          (last_over_time(fleet:dvfsd_saving_accumulated_joules:sum[7d]) + fleet:dvfsd_saving_joules:step)
          or sum(instance:dvfsd_saving_accumulated_joules:live)
      # This needs 30 days of retention. Prometheus keeps only 15 unless it is told otherwise.
      - record: fleet:dvfsd_saving_kwh:30d
        expr: sum_over_time(fleet:dvfsd_saving_joules:step[30d]) / 3.6e6

      - record: fleet:dvfsd_saving_known:ratio
        expr: sum(dvfsd_saving_known and on (instance) dvfsd_info{mode="live"}) / count(dvfsd_info{mode="live"})

      # The second term finds a scrape job of any name, by what it has served before.
      - alert: DvfsdDown
        expr: up{job=~".*dvfsd.*"} == 0 or (up == 0 and on (job, instance) last_over_time(dvfsd_info[1d]))
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "dvfsd on {{ $labels.instance }} does not answer, so its goals and caps may not be held"

      - alert: DvfsdSavingNegative
        expr: dvfsd_saving_watts{bound="high"} < 0 and on (instance) dvfsd_info{mode="live"}
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} surely draws more power with dvfsd than without it"

      - alert: DvfsdHandsOff
        expr: dvfsd_workload_state{state="hands_off"} == 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.workload }} on {{ $labels.instance }} cannot be steered; see dvfsd status"

      - alert: DvfsdHeldUp
        expr: dvfsd_workload_held_up_ratio > 0.9
        for: 1h
        labels:
          severity: info
        annotations:
          summary: "Other programs hold up the clocks of {{ $labels.workload }} on {{ $labels.instance }}, so it saves nothing"

      - alert: DvfsdBadDropIn
        expr: dvfsd_bad_drop_ins > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "A drop-in on {{ $labels.instance }} has a mistake; see dvfsd check-config"

      - alert: DvfsdGoalMissed
        expr: sum without (state) (dvfsd_workload_state{state=~"missed|unreachable|elsewhere|capped"}) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.workload }} on {{ $labels.instance }} misses its {{ $labels.goal }} goal; see dvfsd status"

      - alert: DvfsdSourceStale
        expr: dvfsd_source_up == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.workload }} on {{ $labels.instance }} has no measurements, so its band is open"

      - alert: DvfsdFilterUnhealthy
        expr: avg_over_time(dvfsd_filter_healthy[15m]) < 0.5
        for: 15m
        labels:
          severity: info
        annotations:
          summary: "The {{ $labels.filter }} filter of {{ $labels.workload }} on {{ $labels.instance }} fits poorly"

      - alert: DvfsdRivalWriter
        expr: max_over_time(dvfsd_contested_policies[20m]) > 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "Another program sets the CPU frequency on {{ $labels.instance }}; see dvfsd doctor"

      # Every member reports the same figures of its budget, so one of them is taken.
      - alert: DvfsdBudgetMemberAbsent
        expr: max by (budget, member, state) (dvfsd_budget_absent_member) > 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.member }} is {{ $labels.state }} in the budget {{ $labels.budget }}, and may have no cap"

      - alert: DvfsdBudgetExceeded
        expr: >-
          max by (budget) (dvfsd_budget_drawn_watts / dvfsd_budget_total_watts) > 1.02
          or max by (budget) (dvfsd_budget_shares_watts / dvfsd_budget_total_watts) > 1.02
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "The hosts of the budget {{ $labels.budget }} draw, or may draw, more than its total"

      - alert: DvfsdBudgetLost
        expr: dvfsd_budget_is_member == 0 and on (instance) dvfsd_info{mode="live"}
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot use its budget, and keeps to its fallback; see dvfsd status"
