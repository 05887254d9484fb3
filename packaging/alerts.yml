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
