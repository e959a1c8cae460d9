# promtool test rules alerts.test.yml
# In each case one series is faulty, and one is sound or recovers in time.
# Prometheus scrapes and evaluates once a minute by default. The extra second keeps the two out of
# step, as they are in practice: in step, a window of one minute would hold two samples.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - interval: 61s
    input_series:
      - {series: 'up{job="ofcd", instance="a:7501"}', values: "1 0x3"}
      - {series: 'up{job="ofcd", instance="b:7501"}', values: "1 1 0 1"}
      - {series: 'up{job="ofc-source", instance="s1:7502"}', values: "0x4"}
      - {series: 'ofcd_link_up{link="b>a"}', values: "1 0x3"}
      - {series: 'ofcd_link_up{link="b>c"}', values: "1 1 0 1"}
      - {series: 'ofcd_line_up{line="b>c/1"}', values: "1 0x3"}
      - {series: 'ofcd_line_up{line="b>c/2"}', values: "1 1 0 1"}
    alert_rule_test:
      - eval_time: 3m
        alertname: OfcLineDown
        exp_alerts:
          - exp_labels: {severity: warning, line: "b>c/1"}
            exp_annotations: {summary: "Line b>c/1 of a bonded link is down."}
      - eval_time: 3m
        alertname: OfcDaemonDown
        exp_alerts:
          - exp_labels: {severity: critical, job: ofcd, instance: "a:7501"}
            exp_annotations: {summary: "The daemon at a:7501 does not answer."}
      - eval_time: 3m
        alertname: OfcLinkDown
        exp_alerts:
          - exp_labels: {severity: critical, link: "b>a"}
            exp_annotations: {summary: "The far end of link b>a is silent."}

  - interval: 61s
    input_series:
      - {series: 'ofcd_link_capacity_bytes_per_second{link="a>b"}', values: "200000x4"}
      - {series: 'ofcd_link_capacity_bytes_per_second{link="b>c"}', values: "200000x4"}
      - {series: 'ofcd_link_rate_bytes_per_second{link="a>b"}', values: "240000x4"}
      - {series: 'ofcd_link_rate_bytes_per_second{link="b>c"}', values: "300000 201000x3"}
      - {series: 'ofcd_link_queue_delay_seconds{link="a>b"}', values: "0.05x4"}
      - {series: 'ofcd_link_queue_delay_seconds{link="b>c"}', values: "0.002x4"}
    alert_rule_test:
      - {eval_time: 1m, alertname: OfcLinkOverloaded, exp_alerts: []}
      - eval_time: 3m
        alertname: OfcLinkOverloaded
        exp_alerts:
          - exp_labels: {severity: warning, link: "a>b"}
            exp_annotations: {summary: "The price of link a>b does not hold it to its capacity."}
      - eval_time: 3m
        alertname: OfcLinkQueueing
        exp_alerts:
          - exp_labels: {severity: warning, link: "a>b"}
            exp_annotations: {summary: "Link a>b has a standing queue."}

  - interval: 61s
    input_series:
      - {series: 'ofcd_link_stated_capacity_bytes_per_second{link="a>b"}', values: "200000x4"}
      - {series: 'ofcd_link_stated_capacity_bytes_per_second{link="b>c"}', values: "200000x4"}
      - {series: 'ofcd_link_capacity_bytes_per_second{link="a>b"}', values: "90000x4"}
      - {series: 'ofcd_link_capacity_bytes_per_second{link="b>c"}', values: "90000 180000x3"}
      - {series: 'ofcd_link_loss_ratio{link="a>b"}', values: "0.08x4"}
      - {series: 'ofcd_link_loss_ratio{link="b>c"}', values: "0.02x4"}
      - {series: 'ofcd_link_line_delay_seconds{link="b>a"}', values: "0.5x4"}
      - {series: 'ofcd_link_line_delay_seconds{link="b>c"}', values: "0.5 0.01x3"}
    alert_rule_test:
      - eval_time: 3m
        alertname: OfcLineSlow
        exp_alerts:
          - exp_labels: {severity: warning, link: "a>b"}
            exp_annotations: {summary: "The line of link a>b carries under half of its stated capacity."}
      - eval_time: 3m
        alertname: OfcLinePoor
        exp_alerts:
          - exp_labels: {severity: warning, link: "a>b"}
            exp_annotations: {summary: "The line of link a>b loses packets, or has a long queue."}
          - exp_labels: {severity: warning, link: "b>a"}
            exp_annotations: {summary: "The line of link b>a loses packets, or has a long queue."}

  # Steady drops with one scrape missed, a trickle, and a single burst.
  - interval: 61s
    input_series:
      - {series: 'ofcd_dropped_packets_total{instance="a:7501", reason="policed"}', values: "0+3000x3 _ 15000+3000x5"}
      - {series: 'ofcd_dropped_packets_total{instance="a:7501", reason="no_sink"}', values: "0+30x10"}
      - {series: 'ofcd_dropped_packets_total{instance="a:7501", reason="kernel"}', values: "0x4 90000x5"}
    alert_rule_test: &dropping
      - eval_time: 8m
        alertname: OfcDroppingPackets
        exp_alerts:
          - exp_labels: {severity: warning, instance: "a:7501", reason: policed}
            exp_annotations: {summary: "The daemon at a:7501 drops packets: policed."}

  # The same at the demonstration's interval.
  - interval: 1s
    input_series:
      - {series: 'ofcd_dropped_packets_total{instance="a:7501", reason="policed"}', values: "0+50x600"}
      - {series: 'ofcd_dropped_packets_total{instance="a:7501", reason="kernel"}', values: "0x299 90000x300"}
    alert_rule_test: *dropping
