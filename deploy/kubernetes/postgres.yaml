# One instance, for experiments. Actions go on while it is down; a managed database does as well.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: fawac-postgres
spec:
  serviceName: fawac-postgres
  selector:
    matchLabels: {app: fawac-postgres}
  template:
    metadata:
      labels: {app: fawac-postgres}
    spec:
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, runAsUser: 999, fsGroup: 999}
      containers:
        - name: postgres
          image: postgres:15
          # A replica holds up to 12. A rollout can have 30 new replicas, 1 more for its surge, and
          # 30 old ones that are still terminating: 732 connections.
          args: [-c, max_connections=750]
          env:
            - {name: POSTGRES_USER, value: fawac}
            - {name: PGDATA, value: /var/lib/postgresql/data/fawac}
            - name: POSTGRES_PASSWORD
              valueFrom:
                secretKeyRef: {name: fawac, key: postgres-password}
          ports:
            - {name: postgres, containerPort: 5432}
          readinessProbe:
            exec: {command: [pg_isready, --username=fawac]}
          resources:
            requests: {cpu: 500m, memory: 2Gi}
          volumeMounts:
            - {name: data, mountPath: /var/lib/postgresql/data}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: fawac-postgres
spec:
  clusterIP: None
  selector: {app: fawac-postgres}
  ports:
    - {name: postgres, port: 5432}
