global:
  # Servers repeat their alerts every 20 s. Those of a server that has stopped end after this long.
  resolve_timeout: 90s
route:
  receiver: operators
  group_by: [alertname, policy] # Robots with one fault share a page.
  group_wait: 1s # A robot in danger cannot wait for the default 30 s.
  group_interval: 5s # Nor can the next one.
  repeat_interval: 1h
  routes:
    - matchers: ['severity="ticket"']
      receiver: tickets
      repeat_interval: 24h
receivers:
  - name: operators
    webhook_configs:
      - url: http://pager.invalid/fawac # Replace this with your pager's.
        send_resolved: true
  - name: tickets
    webhook_configs:
      - url: http://tickets.invalid/fawac # And this with your tracker's.
inhibit_rules:
  # While a server is down, tickets about its load are out of date. No page is ever inhibited.
  # Two missing labels count as equal, so the source must name an instance.
  - source_matchers: ['alertname="FawacDown"', 'instance!=""']
    target_matchers: ['alertname=~"FawacSlow|FawacBusy"', 'severity="ticket"']
    equal: [instance]
