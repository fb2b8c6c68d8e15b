# promtool test rules rules.test.yml
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - name: fleet watts keep measured and modelled apart
    interval: 1m
    input_series:
      - { series: 'dvfsd_power_watts{instance="a",origin="measured"}', values: "100x5" }
      - { series: 'dvfsd_power_watts{instance="b",origin="measured"}', values: "50x5" }
      - { series: 'dvfsd_power_watts{instance="c",origin="modelled"}', values: "7x5" }
    promql_expr_test:
      - expr: origin:dvfsd_power_watts:sum
        eval_time: 3m
        exp_samples:
          - { labels: 'origin:dvfsd_power_watts:sum{origin="measured"}', value: 150 }
          - { labels: 'origin:dvfsd_power_watts:sum{origin="modelled"}', value: 7 }

  - name: a missed goal fires whatever the cause, and a lack of work does not
    interval: 1m
    input_series:
      - { series: 'dvfsd_workload_state{instance="a",workload="api",goal="latency",state="missed"}', values: "1x5 0x10" }
      - { series: 'dvfsd_workload_state{instance="a",workload="api",goal="latency",state="unreachable"}', values: "0x5 1x10" }
      - { series: 'dvfsd_workload_state{instance="a",workload="job",goal="throughput",state="starved"}', values: "1x16" }
    alert_rule_test:
      - { alertname: DvfsdGoalMissed, eval_time: 8m, exp_alerts: [] }
      - alertname: DvfsdGoalMissed
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, workload: api, goal: latency }
            exp_annotations: { summary: api on a misses its latency goal; see dvfsd status }

  - name: a stale source fires, and a blip does not
    interval: 1m
    input_series:
      - { series: 'dvfsd_source_up{instance="a",workload="api"}', values: "1 0 1 0x10" }
    alert_rule_test:
      - { alertname: DvfsdSourceStale, eval_time: 6m, exp_alerts: [] }
      - alertname: DvfsdSourceStale
        eval_time: 9m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, workload: api }
            exp_annotations: { summary: "api on a has no measurements, so its band is open" }

  - name: only a filter that is unhealthy most of the time fires
    interval: 1m
    input_series:
      - { series: 'dvfsd_filter_healthy{instance="a",workload="job",filter="slowdown"}', values: "0x30" }
      - { series: 'dvfsd_filter_healthy{instance="a",workload="job",filter="demand"}', values: "1x10 0 0 1x18" }
    alert_rule_test:
      - alertname: DvfsdFilterUnhealthy
        eval_time: 28m
        exp_alerts:
          - exp_labels: { severity: info, instance: a, workload: job, filter: slowdown }
            exp_annotations: { summary: The slowdown filter of job on a fits poorly }

  - name: a rival writer stays reported between its writes
    interval: 1m
    input_series:
      - { series: 'dvfsd_contested_policies{instance="a"}', values: "0 4 0x40" }
    alert_rule_test:
      - alertname: DvfsdRivalWriter
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: Another program sets the CPU frequency on a; see dvfsd doctor }
      - { alertname: DvfsdRivalWriter, eval_time: 30m, exp_alerts: [] }

  - name: the fleet saving counts live hosts that know theirs
    interval: 1m
    input_series:
      - { series: 'dvfsd_info{instance="a",mode="live"}', values: "1x5" }
      - { series: 'dvfsd_saving_known{instance="a"}', values: "1x5" }
      - { series: 'dvfsd_saving_watts{instance="a",bound="value"}', values: "10x5" }
      - { series: 'dvfsd_saving_watts{instance="a",bound="low"}', values: "7x5" }
      - { series: 'dvfsd_saving_watts{instance="a",bound="high"}', values: "13x5" }
      - { series: 'dvfsd_saving_accumulated_joules{instance="a",bound="value"}', values: "1000x5" }
      - { series: 'dvfsd_info{instance="b",mode="live"}', values: "1x5" }
      - { series: 'dvfsd_saving_known{instance="b"}', values: "1x5" }
      - { series: 'dvfsd_saving_watts{instance="b",bound="value"}', values: "20x5" }
      - { series: 'dvfsd_saving_watts{instance="b",bound="low"}', values: "16x5" }
      - { series: 'dvfsd_saving_watts{instance="b",bound="high"}', values: "24x5" }
      - { series: 'dvfsd_saving_accumulated_joules{instance="b",bound="value"}', values: "2000x5" }
      - { series: 'dvfsd_info{instance="placebo",mode="dry_run"}', values: "1x5" }
      - { series: 'dvfsd_saving_known{instance="placebo"}', values: "1x5" }
      - { series: 'dvfsd_saving_watts{instance="placebo",bound="value"}', values: "5x5" }
      - { series: 'dvfsd_saving_watts{instance="placebo",bound="low"}', values: "0x5" }
      - { series: 'dvfsd_saving_watts{instance="placebo",bound="high"}', values: "10x5" }
      - { series: 'dvfsd_saving_accumulated_joules{instance="placebo",bound="value"}', values: "500x5" }
      - { series: 'dvfsd_info{instance="c",mode="live"}', values: "1x5" }
      - { series: 'dvfsd_info{instance="d",mode="live"}', values: "1x5" }
    promql_expr_test:
      - { expr: "fleet:dvfsd_saving_watts:sum", eval_time: 3m, exp_samples: [{ labels: "fleet:dvfsd_saving_watts:sum", value: 30 }] }
      - { expr: "fleet:dvfsd_saving_watts:margin", eval_time: 3m, exp_samples: [{ labels: "fleet:dvfsd_saving_watts:margin", value: 5 }] }
      - { expr: "fleet:dvfsd_saving_accumulated_joules:sum", eval_time: 3m, exp_samples: [{ labels: "fleet:dvfsd_saving_accumulated_joules:sum", value: 3000 }] }
      - { expr: "fleet:dvfsd_saving_known:ratio", eval_time: 3m, exp_samples: [{ labels: "fleet:dvfsd_saving_known:ratio", value: 0.5 }] }

  - name: a silent member fires once however many report it, and so do a lost store and a total that is passed
    interval: 1m
    input_series:
      - { series: 'dvfsd_budget_absent_member{instance="a",budget="r",member="c",state="silent"}', values: "1x5" }
      - { series: 'dvfsd_budget_absent_member{instance="b",budget="r",member="c",state="silent"}', values: "1x5" }
      - { series: 'dvfsd_budget_total_watts{instance="a",budget="r"}', values: "500x9" }
      - { series: 'dvfsd_budget_drawn_watts{instance="a",budget="r"}', values: "495x4 530x4" }
      - { series: 'dvfsd_budget_is_member{instance="c",budget="r"}', values: "0x5" }
      - { series: 'dvfsd_info{instance="c",mode="live"}', values: "1x5" }
    alert_rule_test:
      - alertname: DvfsdBudgetMemberAbsent
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning, budget: r, member: c, state: silent }
            exp_annotations: { summary: "c is silent in the budget r, and may have no cap" }
      - { alertname: DvfsdBudgetExceeded, eval_time: 4m, exp_alerts: [] }
      - alertname: DvfsdBudgetExceeded
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: critical, budget: r }
            exp_annotations: { summary: "The hosts of the budget r draw, or may draw, more than its total" }
      - alertname: DvfsdBudgetLost
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning, instance: c, budget: r }
            exp_annotations: { summary: "c cannot use its budget, and keeps to its fallback; see dvfsd status" }

  - name: the fleet's total outlives a host that leaves, one that restarts and one that is reinstalled
    interval: 1m
    input_series:
      - { series: 'dvfsd_saving_accumulated_joules{instance="leaves",bound="value"}', values: "9000+3600x5 stale" }
      - { series: 'dvfsd_saving_accumulated_joules{instance="restarts",bound="value"}', values: "1000x3 stale _ 1000 4600x40" }
      - { series: 'dvfsd_saving_accumulated_joules{instance="reinstalled",bound="value"}', values: "500x3 stale _x30 0 14400x10" }
      - { series: 'dvfsd_info{instance="leaves",mode="live"}', values: "1x5 stale" }
      - { series: 'dvfsd_info{instance="restarts",mode="live"}', values: "1x50" }
      - { series: 'dvfsd_info{instance="reinstalled",mode="live"}', values: "1x50" }
    promql_expr_test:
      - expr: fleet:dvfsd_saving_accumulated_joules:sum
        eval_time: 20m
        exp_samples: [{ labels: fleet:dvfsd_saving_accumulated_joules:sum, value: 32100 }]
      - expr: fleet:dvfsd_saving_accumulated_joules:sum
        eval_time: 40m
        exp_samples: [{ labels: fleet:dvfsd_saving_accumulated_joules:sum, value: 46500 }]
      - expr: fleet:dvfsd_saving_kwh:30d
        eval_time: 40m
        exp_samples: [{ labels: fleet:dvfsd_saving_kwh:30d, value: 0.01 }]

  - name: a daemon that is down fires under any job's name, and another exporter does not
    interval: 1m
    input_series:
      - { series: 'up{job="power",instance="a"}', values: "1 1 0x20" }
      - { series: 'dvfsd_info{job="power",instance="a",mode="live"}', values: "1 1 stale" }
      - { series: 'up{job="node",instance="b"}', values: "0x20" }
    alert_rule_test:
      - alertname: DvfsdDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, job: power, instance: a }
            exp_annotations: { summary: "dvfsd on a does not answer, so its goals and caps may not be held" }

  - name: a loss fires only when it is sure, and so do goals that can do nothing
    interval: 1m
    input_series:
      - { series: 'dvfsd_saving_watts{instance="a",bound="high"}', values: "-1x70" }
      - { series: 'dvfsd_saving_watts{instance="b",bound="high"}', values: "1x70" }
      - { series: 'dvfsd_saving_watts{instance="b",bound="value"}', values: "-1x70" }
      - { series: 'dvfsd_info{instance="a",mode="live"}', values: "1x70" }
      - { series: 'dvfsd_info{instance="b",mode="live"}', values: "1x70" }
      - { series: 'dvfsd_workload_state{instance="a",workload="api",state="hands_off"}', values: "1x70" }
      - { series: 'dvfsd_workload_held_up_ratio{instance="a",workload="job"}', values: "1x70" }
      - { series: 'dvfsd_workload_held_up_ratio{instance="b",workload="job"}', values: "0.5x70" }
      - { series: 'dvfsd_bad_drop_ins{instance="a"}', values: "1x70" }
    alert_rule_test:
      - alertname: DvfsdSavingNegative
        eval_time: 65m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, bound: high }
            exp_annotations: { summary: a surely draws more power with dvfsd than without it }
      - alertname: DvfsdHandsOff
        eval_time: 65m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, workload: api, state: hands_off }
            exp_annotations: { summary: api on a cannot be steered; see dvfsd status }
      - alertname: DvfsdHeldUp
        eval_time: 65m
        exp_alerts:
          - exp_labels: { severity: info, instance: a, workload: job }
            exp_annotations: { summary: "Other programs hold up the clocks of job on a, so it saves nothing" }
      - alertname: DvfsdBadDropIn
        eval_time: 65m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: A drop-in on a has a mistake; see dvfsd check-config }
