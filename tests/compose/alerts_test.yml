rule_files: [../../deploy/alerts.yml]
tests:
  - name: only the leader's figures count
    interval: 1m
    input_series:
      - {series: 'binom_leader{instance="old"}', values: 0x20}
      - {series: 'binom_tolerance_nodes{instance="old"}', values: 0x20}
      - {series: 'binom_leader{instance="new"}', values: 1x20}
      - {series: 'binom_tolerance_nodes{instance="new"}', values: 2x9 0x10}
    alert_rule_test:
      - {eval_time: 9m, alertname: BinomNoMargin}
      - {eval_time: 9m, alertname: BinomNoLeader}
      - eval_time: 16m
        alertname: BinomNoMargin
        exp_alerts:
          - exp_labels: {instance: new, severity: page}
            exp_annotations: {summary: "Losing one more node can lose objects."}
