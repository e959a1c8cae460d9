groups:
  - name: ofc
    rules:
      - alert: OfcDaemonDown
        expr: up{job="ofcd"} == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The daemon at {{ $labels.instance }} does not answer."

      - alert: OfcLinkDown
        expr: ofcd_link_up == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The far end of link {{ $labels.link }} is silent."

      - alert: OfcLineDown
        expr: ofcd_line_up == 0
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: "Line {{ $labels.line }} of a bonded link is down."

      # Longer than the paper's law takes to absorb a new flow.
      - alert: OfcLinkOverloaded
        expr: ofcd_link_rate_bytes_per_second > 1.1 * ofcd_link_capacity_bytes_per_second
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The price of link {{ $labels.link }} does not hold it to its capacity."

      - alert: OfcLinkQueueing
        expr: ofcd_link_queue_delay_seconds > 0.025
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Link {{ $labels.link }} has a standing queue."

      - alert: OfcLineSlow
        expr: ofcd_link_capacity_bytes_per_second < 0.5 * ofcd_link_stated_capacity_bytes_per_second
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The line of link {{ $labels.link }} carries under half of its stated capacity."

      - alert: OfcLinePoor
        expr: ofcd_link_loss_ratio > 0.05 or ofcd_link_line_delay_seconds > 0.2
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The line of link {{ $labels.link }} loses packets, or has a long queue."

      # The window holds four scrapes a minute apart. One burst has left it before `for` is over.
      - alert: OfcDroppingPackets
        expr: rate(ofcd_dropped_packets_total[4m]) > 10
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The daemon at {{ $labels.instance }} drops packets: {{ $labels.reason }}."
