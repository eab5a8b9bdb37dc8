# promtool test rules rules_test.yml
rule_files: [rules.yml]
evaluation_interval: 5s
tests:
  - name: an alert between two scrapes fires its rule, which later resolves
    interval: 5s
    input_series:
      - {series: 'up{job="fawac"}', values: 1x200}
      - {series: 'fawac_alerts_total{policy="p", kind="infeasible"}', values: 0x11 1x60}
      - {series: 'fawac_alerts_total{policy="p", kind="out_of_distribution"}', values: 0x11 1x60}
      - {series: 'fawac_alerts_total{policy="p", kind="unexpected_response"}', values: 0x11 1x60}
      - {series: 'fawac_alerts_total{policy="p", kind="budget_at_risk"}', values: 0x11 1x60}
      - {series: 'fawac_alerts_total{policy="p", kind="budget_spent"}', values: 0x11 1x60}
      - {series: 'fawac_alerts_total{policy="p", kind="bad_signal"}', values: 0x11 1x60}
      - {series: 'fawac_alerts_total{policy="p", kind="silent"}', values: 0x11 1x60}
      - {series: 'fawac_alerts_total{policy="p", kind="arm_stopped"}', values: 0x11 1x60}
      - {series: 'fawac_alerts_total{policy="p", kind="sample_ratio"}', values: 0x11 1x60}
      - {series: 'fawac_alerts_total{policy="p", kind="policy_over_limit"}', values: 0x11 1x60}
      - {series: 'fawac_alerts_total{policy="p", kind="policy_missing"}', values: 0x11 1x60}
      - {series: 'fawac_alerts_total{policy="p", kind="outdated_policy"}', values: 0x11 1x60}
      - {series: 'fawac_alerts_total{policy="p", kind="duplicate_id"}', values: 0x11 1x60}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 50s
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 70s
        exp_samples:
          - {labels: '{alertname="FawacInfeasible"}', value: 1}
          - {labels: '{alertname="FawacOutOfDistribution"}', value: 1}
          - {labels: '{alertname="FawacUnexpectedResponse"}', value: 1}
          - {labels: '{alertname="FawacBudgetAtRisk"}', value: 1}
          - {labels: '{alertname="FawacBudgetSpent"}', value: 1}
          - {labels: '{alertname="FawacBadSignal"}', value: 1}
          - {labels: '{alertname="FawacRobotSilent"}', value: 1}
          - {labels: '{alertname="FawacArmStopped"}', value: 1}
          - {labels: '{alertname="FawacSampleRatio"}', value: 1}
          - {labels: '{alertname="FawacPolicyOverLimit"}', value: 1}
          - {labels: '{alertname="FawacPolicyMissing"}', value: 1}
          - {labels: '{alertname="FawacOutdatedPolicy"}', value: 1}
          - {labels: '{alertname="FawacDuplicateId"}', value: 1}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples: []
  - name: an alert that stays open keeps firing
    interval: 5s
    input_series:
      - {series: 'up{job="fawac"}', values: 1x200}
      - {series: 'fawac_open_alerts{policy="p", kind="arm_stopped"}', values: 1x200}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="FawacArmStopped"}', value: 1}
  - name: the rules rest only for a server whose own pushes arrive
    interval: 5s
    input_series:
      - {series: 'up{job="fawac"}', values: 1x200}
      - {series: 'fawac_open_alerts{instance="a", kind="silent"}', values: 1x200}
      - {series: 'fawac_open_alerts{instance="b", kind="silent"}', values: 1x200}
      - {series: 'fawac_alertmanager_up{instance="a"}', values: 1x200}
      - {series: 'fawac_alertmanager_up{instance="b"}', values: 0x200}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertstate="firing"})
        eval_time: 1m
        exp_samples:
          - {labels: '{instance="b"}', value: 1}
  - name: a server that is down pages, and one missed scrape does not
    interval: 5s
    input_series:
      - {series: 'up{job="fawac"}', values: 1 0 1x10 0x20}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 30s
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 2m
        exp_samples:
          - {labels: '{alertname="FawacDown"}', value: 1}
  - name: under the kubernetes-pods job, only our own pod that is down pages
    interval: 5s
    input_series:
      - {series: 'up{job="kubernetes-pods", app="fawac", instance="a"}', values: 1x12 0x20}
      - {series: 'up{job="kubernetes-pods", app="fawac", instance="b"}', values: 1x32}
      - {series: 'up{job="kubernetes-pods", app="other", instance="c"}', values: 0x200}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertstate="firing"})
        eval_time: 50s
        exp_samples: []
      - expr: count by (instance) (ALERTS{alertstate="firing"})
        eval_time: 2m
        exp_samples:
          - {labels: '{instance="a"}', value: 1}
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"}) # With no pod left.
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="FawacDown"}', value: 1}
  - name: failing calls are named by their code
    interval: 5s
    input_series:
      - {series: 'fawac_errors_total{instance="a", code="INTERNAL"}', values: 0+5x200}
      - {series: 'fawac_errors_total{instance="a", code="NOT_FOUND"}', values: 0x200}
    alert_rule_test:
      - eval_time: 4m
        alertname: FawacErrors
        exp_alerts:
          - exp_labels: {instance: a, code: INTERNAL, severity: page}
            exp_annotations: {summary: Calls are failing with INTERNAL}
  - name: a healthy server with one failed call is quiet
    interval: 5s
    input_series:
      - {series: 'up{job="fawac"}', values: 1x200}
      - {series: 'fawac_errors_total{code="INTERNAL"}', values: 0x30 1x170}
      - {series: 'fawac_action_latency_seconds_bucket{le="0.002"}', values: 0+100x200}
      - {series: 'fawac_action_latency_seconds_bucket{le="0.025"}', values: 0+100x200}
      - {series: 'fawac_action_latency_seconds_bucket{le="+Inf"}', values: 0+100x200}
      - {series: 'fawac_process_cpu_seconds_total', values: 0+2x200}
      - {series: 'fawac_database_up', values: 1x200}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 4m
        exp_samples: []
  - name: each fault of the service fires its rule
    interval: 5s
    input_series:
      - {series: 'up{job="fawac"}', values: 1x200}
      - {series: 'fawac_errors_total{code="INTERNAL"}', values: 0+5x200}
      - {series: 'fawac_action_latency_seconds_bucket{le="0.002"}', values: 0+50x200}
      - {series: 'fawac_action_latency_seconds_bucket{le="0.025"}', values: 0+100x200}
      - {series: 'fawac_action_latency_seconds_bucket{le="+Inf"}', values: 0+100x200}
      - {series: 'fawac_process_cpu_seconds_total', values: 0+5x200}
      - {series: 'fawac_database_up', values: 0x200}
      - {series: 'fawac_reloads_total{result="failed"}', values: 0x10 1x190}
      - {series: 'fawac_webhook_alerts_total{result="dropped"}', values: 0x10 1x190}
      - {series: 'fawac_record_dropped_episodes_total{reason="disk"}', values: 0x10 1x190}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 4m
        exp_samples:
          - {labels: '{alertname="FawacErrors"}', value: 1}
          - {labels: '{alertname="FawacSlow"}', value: 1}
          - {labels: '{alertname="FawacBusy"}', value: 1}
          - {labels: '{alertname="FawacDatabaseDown"}', value: 1}
          - {labels: '{alertname="FawacReloadFailed"}', value: 1}
          - {labels: '{alertname="FawacWebhookDropping"}', value: 1}
          - {labels: '{alertname="FawacRecorderDropping"}', value: 1}
