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
  - name: a mirror that stays behind is reported
    interval: 1m
    input_series:
      - {series: 'binom_leader{instance="a"}', values: 1x20}
      - {series: 'binom_mirror_behind_seconds{instance="a"}', values: 1x9 60+60x10}
    alert_rule_test:
      - {eval_time: 9m, alertname: BinomMirrorBehind}
      - eval_time: 16m
        alertname: BinomMirrorBehind
        exp_alerts:
          - exp_labels: {instance: a, severity: ticket}
            exp_annotations:
              summary: "The catalog's mirror on the nodes is behind, or on too few of them. `binom status` says why."
  - name: a host under maintenance may be down with its coordinator
    interval: 1m
    input_series:
      - {series: 'binom_leader{instance="a"}', values: 1x40}
      - {series: 'binom_nodes_down{instance="a"}', values: 2x19 0x20}
      - {series: 'binom_nodes_down_for_maintenance{instance="a"}', values: 2x19 0x20}
      - {series: 'binom_coordinators_down{instance="a"}', values: 1x40}
      - {series: 'binom_coordinators_down_for_maintenance{instance="a"}', values: 1x19 0x20}
    alert_rule_test:
      - {eval_time: 19m, alertname: BinomMemberDown}
      - eval_time: 36m
        alertname: BinomMemberDown
        exp_alerts:
          - exp_labels: {instance: a, severity: ticket}
            exp_annotations: {summary: "A node or coordinator is down."}
