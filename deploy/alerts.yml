# Prometheus alert rules, for one cluster. Only the leader's figures for the cluster are current.
groups:
  - name: binom
    rules:
      - alert: BinomNoLeader
        expr: absent(binom_leader == 1)
        for: 1m
        labels: {severity: page}
        annotations: {summary: "No coordinator leads, so nothing can be read or written."}
      - alert: BinomObjectsUnreadable
        expr: binom_stripes_unreadable > 0 and binom_leader == 1
        for: 1m
        labels: {severity: page}
        annotations: {summary: "Some objects cannot be read. `binom status --unreadable` lists them."}
      - alert: BinomNoMargin
        expr: binom_tolerance_nodes == 0 and binom_leader == 1
        for: 5m
        labels: {severity: page}
        annotations: {summary: "Losing one more node can lose objects."}
      - alert: BinomChunksMissing
        expr: binom_chunks_missing > 0 and binom_leader == 1
        for: 1h
        labels: {severity: ticket}
        annotations: {summary: "Chunks have been missing for an hour. `binom status` says what to bring back or add."}
      - alert: BinomRepairFailing
        expr: binom_repair_groups_failing > 0 and binom_leader == 1
        for: 15m
        labels: {severity: ticket}
        annotations: {summary: "Repair keeps failing. `binom watch` shows why."}
      - alert: BinomWorkFailing
        expr: binom_work_failing > 0 and binom_leader == 1
        for: 15m
        labels: {severity: ticket}
        annotations: {summary: "Background work keeps failing. `binom status` says which, and why."}
      - alert: BinomCoordinatorBehind
        expr: binom_coordinators_behind > 0 and binom_leader == 1
        for: 15m
        labels: {severity: ticket}
        annotations: {summary: "A coordinator does not keep up with the leader."}
      - alert: BinomMirrorBehind
        expr: (binom_mirror_behind_seconds > 5 or binom_mirror_nodes < binom_mirror_nodes_wanted) and binom_leader == 1
        for: 5m
        labels: {severity: ticket}
        annotations: {summary: "The catalog's mirror on the nodes is behind, or on too few of them. `binom status` says why."}
      - alert: BinomMemberDown
        expr: binom_nodes_down - binom_nodes_down_for_maintenance + binom_coordinators_down - binom_coordinators_down_for_maintenance > 0 and binom_leader == 1
        for: 15m
        labels: {severity: ticket}
        annotations: {summary: "A node or coordinator is down."}
      - alert: BinomDamageFound
        expr: increase(binom_chunks_bad_total[1h]) > 0 and binom_leader == 1
        labels: {severity: ticket}
        annotations: {summary: "Damaged or absent chunks were found. A disk may be failing."}
      - alert: BinomDiskFilling
        expr: binom_node_free_bytes / binom_node_capacity_bytes < 0.1
        for: 15m
        labels: {severity: ticket}
        annotations: {summary: "{{ $labels.instance }} has less than a tenth of its space left."}
      - alert: BinomBucketNearQuota
        expr: binom_buckets_near_quota > 0 and binom_leader == 1
        for: 15m
        labels: {severity: ticket}
        annotations: {summary: "A bucket has used 90% of its quota or more. `binom du` shows which."}
      - alert: BinomNodesNearlyFull
        expr: binom_nodes_nearly_full > 0 and binom_leader == 1
        for: 15m
        labels: {severity: ticket}
        annotations: {summary: "Nodes have less than a fifth of their room left. `binom status` says what will happen."}
      - alert: BinomNodesFull
        expr: binom_nodes_full > 0 and binom_leader == 1
        for: 5m
        labels: {severity: page}
        annotations: {summary: "Nodes are full, so new objects may be less safe or be refused."}
      - alert: BinomNoRoomToRepair
        expr: binom_repair_room_lacking_bytes > 0 and binom_leader == 1
        for: 30m
        labels: {severity: ticket}
        annotations: {summary: "There is no room to repair a lost host or zone. `binom status` says how much is lacking."}
      - alert: BinomCollectionHeld
        expr: binom_collection_held == 1 and binom_leader == 1
        for: 1d
        labels: {severity: ticket}
        annotations: {summary: "No space comes back until `binom catalog release`."}
      - alert: BinomS3Errors
        expr: sum(rate(binom_s3_requests_total{status=~"50[03]"}[5m])) / sum(rate(binom_s3_requests_total[5m])) > 0.01
        for: 10m
        labels: {severity: page}
        annotations: {summary: "More than 1% of S3 requests fail."}
