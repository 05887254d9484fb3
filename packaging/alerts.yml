# Example Prometheus rules. They expect every daemon's --metrics address in a job named kreplica.
groups:
  - name: kreplica
    rules:
      - alert: KreplicaDown
        expr: up{job="kreplica"} == 0
        for: 2m
        annotations:
          summary: "The daemon on {{ $labels.instance }} does not answer"
      - alert: KreplicaUnhealthy
        expr: kreplica_healthy == 0
        for: 5m
        annotations:
          summary: "kreplica status on {{ $labels.instance }} reports a problem"
      - alert: KreplicaWarning
        expr: kreplica_warnings > 0
        for: 2h
        annotations:
          summary: "kreplica status on {{ $labels.instance }} has a lasting warning"
      - alert: KreplicaReplicaBehind
        # A stock replica confirms only when it polls; allow for that if you have any.
        expr: kreplica_replica_lag_seconds > 60
        for: 2m
        annotations:
          summary: "{{ $labels.replica }} is {{ $value }} s behind"
      - alert: KreplicaDrift
        expr: kreplica_verify_differing_records > 0
        annotations:
          summary: "{{ $labels.instance }} differs from its upstream; run kreplica verify --repair there"
      - alert: KreplicaNotVerified
        expr: >
          kreplica_role{role="replica"}
          unless on (instance) (time() - kreplica_verify_timestamp_seconds < 86400)
        # Leave out the replicas of a stock primary, which cannot be verified.
        for: 1h
        annotations:
          summary: "{{ $labels.instance }} has not been verified for a day"
      - alert: KreplicaRepeatedResyncs
        expr: increase(kreplica_full_resyncs_total[1h]) > 3
        annotations:
          summary: "{{ $labels.instance }} keeps taking full resyncs; is the log too small?"
      - alert: KreplicaBackupBehind
        expr: kreplica_backup_lag_seconds > 60 or kreplica_backup_failing == 1
        for: 5m
        annotations:
          summary: "The backup of {{ $labels.instance }} is not being kept in step"
      - alert: KreplicaBackupSnapshotOld
        expr: time() - kreplica_backup_snapshot_timestamp_seconds > 2 * 86400
        for: 1h
        annotations:
          summary: "The backup of {{ $labels.instance }} has had no snapshot for two days"
      - alert: KreplicaCertificateExpires
        expr: kreplica_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        annotations:
          summary: "The certificate of {{ $labels.instance }} expires within 30 days; renew it on the host that has the CA"
      - alert: KreplicaClusterNotWritable
        expr: kreplica_cluster_writable == 0
        for: 1m
        annotations:
          summary: "Writes fail at {{ $labels.instance }}; kreplica status there says why"
      - alert: KreplicaClusterCannotFailOver
        expr: kreplica_cluster_etcd_ok == 0
        for: 2m
        annotations:
          summary: "etcd is out of reach of {{ $labels.instance }}, or has lost the cluster's record"
      - alert: KreplicaClusterMemberOutOfSync
        expr: kreplica_cluster_member_in_sync == 0 or kreplica_cluster_member_reachable == 0
        for: 5m
        annotations:
          summary: "{{ $labels.member }} is out of sync, or does not answer {{ $labels.instance }}"
      - alert: KreplicaClusterTooFewCopies
        expr: kreplica_cluster_in_sync_members < kreplica_cluster_min_copies
        for: 5m
        annotations:
          summary: "The cluster of {{ $labels.instance }} keeps changes on too few members"
      - alert: KreplicaClusterRepeatedFailovers
        expr: changes(kreplica_cluster_epoch[1h]) > 5
        annotations:
          summary: "The cluster of {{ $labels.instance }} keeps changing its primary"
