# docs/alerts.md says what to do about each.
groups:
  # The server decides these itself. An alert can fire and resolve between two scrapes, so each
  # rule reads the counter as well as the gauge. They rest while the server's own pushes, which
  # name the robot, reach Alertmanager.
  - name: fawac-safety
    rules:
      - alert: FawacInfeasible
        expr: >-
          (fawac_open_alerts{kind="infeasible"} > 0
          or increase(fawac_alerts_total{kind="infeasible"}[2m]) > 0)
          unless on (instance) fawac_alertmanager_up == 1
        labels: {severity: page}
        annotations:
          summary: "V_c stayed over its threshold on {{ $labels.policy }}"
      - alert: FawacOutOfDistribution
        expr: >-
          (fawac_open_alerts{kind="out_of_distribution"} > 0
          or increase(fawac_alerts_total{kind="out_of_distribution"}[2m]) > 0)
          unless on (instance) fawac_alertmanager_up == 1
        labels: {severity: page}
        annotations:
          summary: "{{ $labels.policy }} is getting observations unlike its data"
      - alert: FawacUnexpectedResponse
        expr: >-
          (fawac_open_alerts{kind="unexpected_response"} > 0
          or increase(fawac_alerts_total{kind="unexpected_response"}[2m]) > 0)
          unless on (instance) fawac_alertmanager_up == 1
        labels: {severity: page}
        annotations:
          summary: "A plant on {{ $labels.policy }} does not respond as it did"
      - alert: FawacBudgetAtRisk
        expr: >-
          (fawac_open_alerts{kind="budget_at_risk"} > 0
          or increase(fawac_alerts_total{kind="budget_at_risk"}[2m]) > 0)
          unless on (instance) fawac_alertmanager_up == 1
        labels: {severity: page}
        annotations:
          summary: "An episode on {{ $labels.policy }} is heading over its cost limit"
      - alert: FawacBudgetSpent
        expr: >-
          (fawac_open_alerts{kind="budget_spent"} > 0
          or increase(fawac_alerts_total{kind="budget_spent"}[2m]) > 0)
          unless on (instance) fawac_alertmanager_up == 1
        labels: {severity: page}
        annotations:
          summary: "An episode on {{ $labels.policy }} went over its cost limit"
      - alert: FawacBadSignal
        expr: >-
          (fawac_open_alerts{kind="bad_signal"} > 0
          or increase(fawac_alerts_total{kind="bad_signal"}[2m]) > 0)
          unless on (instance) fawac_alertmanager_up == 1
        labels: {severity: page}
        annotations:
          summary: "A robot on {{ $labels.policy }} has an unusable signal, and is on its fallback"
      - alert: FawacRobotSilent
        expr: >-
          (fawac_open_alerts{kind="silent"} > 0
          or increase(fawac_alerts_total{kind="silent"}[2m]) > 0)
          unless on (instance) fawac_alertmanager_up == 1
        labels: {severity: page}
        annotations:
          summary: "A robot on {{ $labels.policy }} went silent mid-episode"
      - alert: FawacArmStopped
        expr: >-
          (fawac_open_alerts{kind="arm_stopped"} > 0
          or increase(fawac_alerts_total{kind="arm_stopped"}[2m]) > 0)
          unless on (instance) fawac_alertmanager_up == 1
        labels: {severity: page}
        annotations:
          summary: "The guardrail stopped {{ $labels.policy }}"
      - alert: FawacSampleRatio
        expr: >-
          (fawac_open_alerts{kind="sample_ratio"} > 0
          or increase(fawac_alerts_total{kind="sample_ratio"}[2m]) > 0)
          unless on (instance) fawac_alertmanager_up == 1
        labels: {severity: ticket}
        annotations:
          summary: "The experiment's arms are not getting their shares"
      - alert: FawacPolicyOverLimit
        expr: >-
          (fawac_open_alerts{kind="policy_over_limit"} > 0
          or increase(fawac_alerts_total{kind="policy_over_limit"}[2m]) > 0)
          unless on (instance) fawac_alertmanager_up == 1
        labels: {severity: page}
        annotations:
          summary: "{{ $labels.policy }} has all the traffic, and went over its cost limit"
      - alert: FawacPolicyMissing
        expr: >-
          (fawac_open_alerts{kind="policy_missing"} > 0
          or increase(fawac_alerts_total{kind="policy_missing"}[2m]) > 0)
          unless on (instance) fawac_alertmanager_up == 1
        labels: {severity: page}
        annotations:
          summary: "A replica has not loaded a policy that the experiment routes to"
      - alert: FawacOutdatedPolicy
        expr: >-
          (fawac_open_alerts{kind="outdated_policy"} > 0
          or increase(fawac_alerts_total{kind="outdated_policy"}[2m]) > 0)
          unless on (instance) fawac_alertmanager_up == 1
        labels: {severity: page}
        annotations:
          summary: "A robot has not fetched the current version of {{ $labels.policy }}"
      - alert: FawacDuplicateId
        expr: >-
          (fawac_open_alerts{kind="duplicate_id"} > 0
          or increase(fawac_alerts_total{kind="duplicate_id"}[2m]) > 0)
          unless on (instance) fawac_alertmanager_up == 1
        labels: {severity: page}
        annotations:
          summary: "Two processes use one robot_id"
      - alert: FawacDrift
        expr: >-
          (fawac_open_alerts{kind="drift"} > 0
          or increase(fawac_alerts_total{kind="drift"}[2m]) > 0)
          unless on (instance) fawac_alertmanager_up == 1
        labels: {severity: ticket}
        annotations:
          summary: "Episodes on {{ $labels.policy }} alert more often than in calibration"
  - name: fawac-service
    rules:
      - alert: FawacDown
        # By its job, or by its pod's label under a job that scrapes every annotated pod.
        expr: >-
          up{job="fawac"} == 0 or up{app="fawac"} == 0
          or (absent(up{job="fawac"}) and on () absent(up{app="fawac"}))
        for: 15s
        labels: {severity: page}
        annotations:
          summary: The server cannot be scraped
      - alert: FawacErrors
        expr: sum by (instance, code) (rate(fawac_errors_total[2m])) > 0.1
        for: 1m
        labels: {severity: page}
        annotations:
          summary: "Calls are failing with {{ $labels.code }}"
      - alert: FawacSlow
        expr: histogram_quantile(0.99, sum by (instance, le) (rate(fawac_action_latency_seconds_bucket[2m]))) > 0.005
        for: 2m
        labels: {severity: ticket}
        annotations:
          summary: Actions take over 5 ms inside the server
      - alert: FawacBusy
        expr: rate(fawac_process_cpu_seconds_total[2m]) > 0.8
        for: 2m
        labels: {severity: ticket}
        annotations:
          summary: The server is near the limit of its core
      - alert: FawacDatabaseDown
        expr: fawac_database_up == 0 unless on (instance) fawac_alertmanager_up == 1
        for: 30s
        labels: {severity: page}
        annotations:
          summary: Outcomes are not stored, and the guardrail is blind
      - alert: FawacReloadFailed
        expr: increase(fawac_reloads_total{result="failed"}[10m]) > 0
        labels: {severity: ticket}
        annotations:
          summary: A bundle was refused; the old version still serves
      - alert: FawacWebhookDropping
        expr: increase(fawac_webhook_alerts_total{result="dropped"}[10m]) > 0
        labels: {severity: ticket}
        annotations:
          summary: Alerts did not reach the webhook
      - alert: FawacPagerDropping
        expr: increase(fawac_paged_alerts_total{result="dropped"}[10m]) > 0
        labels: {severity: page}
        annotations:
          summary: "Alerts did not reach {{ $labels.pager }}"
      - alert: FawacRecorderDropping
        expr: increase(fawac_record_dropped_episodes_total{reason=~"disk|memory"}[10m]) > 0
        labels: {severity: ticket}
        annotations:
          summary: Episodes could not be recorded
