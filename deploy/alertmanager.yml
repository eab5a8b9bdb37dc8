route:
  receiver: operators
  group_by: [alertname, policy]
  group_wait: 1s # A robot in danger cannot wait for the default 30 s.
  group_interval: 30s
  repeat_interval: 1h
receivers:
  - name: operators
    webhook_configs:
      - url: http://pager.invalid/fawac # Replace this with your pager's.
        send_resolved: true
inhibit_rules:
  # A server that is down explains its robots' silence.
  - source_matchers: ['alertname="FawacDown"']
    target_matchers: ['alertname="FawacRobotSilent"']
    equal: [instance]
