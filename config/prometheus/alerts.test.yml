# promtool test rules alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - series: up{job="bmsd", vehicle="a"}
        values: 1x5 0x9
    alert_rule_test:
      - { eval_time: 5m, alertname: BmsdUnreachable }
      - eval_time: 12m
        alertname: BmsdUnreachable
        exp_alerts:
          - exp_labels: { vehicle: a, urgency: critical, job: bmsd }
            exp_annotations: { summary: bmsd does not answer. }
  - interval: 1m
    input_series:
      - series: bmsd_control_up{vehicle="a"}
        values: 1x5 0x9
    alert_rule_test:
      - { eval_time: 5m, alertname: BmsdControlLoopDead }
      - eval_time: 12m
        alertname: BmsdControlLoopDead
        exp_alerts:
          - exp_labels: { vehicle: a, urgency: critical }
            exp_annotations: { summary: The control loop has stopped. }
  - interval: 1m
    input_series:
      - series: bmsd_fault_standing{vehicle="a", fault="crash", severity="fatal"}
        values: 0x5 1x9
    alert_rule_test:
      - { eval_time: 5m, alertname: BmsdFatalFault }
      - eval_time: 12m
        alertname: BmsdFatalFault
        exp_alerts:
          - exp_labels: { vehicle: a, urgency: critical, fault: crash, severity: fatal }
            exp_annotations: { summary: A fatal fault stands. }
  - interval: 1m
    input_series:
      - series: bmsd_fault_standing{vehicle="a", fault="current_late", severity="derate"}
        values: 0x5 1x9
    alert_rule_test:
      - { eval_time: 5m, alertname: BmsdDerated }
      - eval_time: 12m
        alertname: BmsdDerated
        exp_alerts:
          - exp_labels: { vehicle: a, urgency: warning, fault: current_late, severity: derate }
            exp_annotations: { summary: A fault reduces the power. }
  - interval: 1m
    input_series:
      - series: bmsd_fault_standing{vehicle="a", fault="cell_leaking"}
        values: 0x5 1x9
    alert_rule_test:
      - { eval_time: 5m, alertname: BmsdCellStandsOut }
      - eval_time: 12m
        alertname: BmsdCellStandsOut
        exp_alerts:
          - exp_labels: { vehicle: a, urgency: warning, fault: cell_leaking }
            exp_annotations: { summary: One cell differs from its peers. }
  - interval: 1m
    input_series:
      - series: bmsd_soc_ratio{vehicle="a"}
        values: 0.11x5 0.09x9
    alert_rule_test:
      - { eval_time: 5m, alertname: BmsdNearlyEmpty }
      - eval_time: 12m
        alertname: BmsdNearlyEmpty
        exp_alerts:
          - exp_labels: { vehicle: a, urgency: warning }
            exp_annotations: { summary: The pack is nearly empty. }
  - interval: 1m
    input_series:
      - series: bmsd_store_failed{vehicle="a"}
        values: 0x5 1x9
    alert_rule_test:
      - { eval_time: 5m, alertname: BmsdStoreFailed }
      - eval_time: 12m
        alertname: BmsdStoreFailed
        exp_alerts:
          - exp_labels: { vehicle: a, urgency: warning }
            exp_annotations: { summary: State and log book are not being stored. }
  - interval: 1m
    input_series:
      - series: bmsd_loop_overruns_total{vehicle="a"}
        values: 0x5 0+60x9
    alert_rule_test:
      - { eval_time: 5m, alertname: BmsdLoopOverruns }
      - eval_time: 12m
        alertname: BmsdLoopOverruns
        exp_alerts:
          - exp_labels: { vehicle: a, urgency: warning }
            exp_annotations: { summary: The loop misses periods. }
