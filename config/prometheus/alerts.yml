groups:
  - name: bmsd
    rules:
      - alert: BmsdUnreachable
        expr: up{job="bmsd"} == 0
        for: 1m
        labels: { urgency: critical }
        annotations: { summary: bmsd does not answer. }
      - alert: BmsdControlLoopDead
        expr: bmsd_control_up == 0
        for: 10s
        labels: { urgency: critical }
        annotations: { summary: The control loop has stopped. }
      - alert: BmsdFatalFault
        expr: bmsd_fault_standing{severity="fatal"} == 1
        for: 0s
        labels: { urgency: critical }
        annotations: { summary: A fatal fault stands. }
      - alert: BmsdDerated
        expr: bmsd_fault_standing{severity="derate"} == 1
        for: 1m
        labels: { urgency: warning }
        annotations: { summary: A fault reduces the power. }
      - alert: BmsdCellStandsOut
        expr: bmsd_fault_standing{fault=~"cell_(leaking|capacity_step|resistance_high|hot)"} == 1
        for: 2m
        labels: { urgency: warning }
        annotations: { summary: One cell differs from its peers. }
      - alert: BmsdNearlyEmpty
        expr: bmsd_soc_ratio < 0.1
        for: 2m
        labels: { urgency: warning }
        annotations: { summary: The pack is nearly empty. }
      - alert: BmsdStoreFailed
        expr: bmsd_store_failed == 1
        for: 1m
        labels: { urgency: warning }
        annotations: { summary: State and log book are not being stored. }
      - alert: BmsdLoopOverruns
        expr: rate(bmsd_loop_overruns_total[2m]) > 0.1
        for: 1m
        labels: { urgency: warning }
        annotations: { summary: The loop misses periods. }
