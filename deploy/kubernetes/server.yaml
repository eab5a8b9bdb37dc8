# Needs the secrets `fawac` and `fawac-tls`; docs/deploy.md has the commands that make them.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: fawac
spec:
  selector:
    matchLabels: {app: fawac}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  template:
    metadata:
      labels: {app: fawac}
    spec:
      automountServiceAccountToken: false
      # Or Kubernetes would set FAWAC_* variables of its own for each service.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: fawac}
      containers:
        - name: fawac
          image: fawac:0.3.0 # Replace with your own build of deploy/Dockerfile.
          args:
            - --tls-cert=/secrets/tls/tls.crt
            - --tls-key=/secrets/tls/tls.key
            - --robot-token-file=/secrets/fawac/robot-token
            - --admin-token-file=/secrets/fawac/admin-token
          env:
            - name: FAWAC_DATABASE
              value: postgresql://fawac@fawac-postgres/fawac
            - name: FAWAC_ALERTMANAGER
              value: http://fawac-alertmanager:9093
            - name: FAWAC_PUBLIC_URL # The Service fawac-web as people reach it, for links in pages.
              value: https://localhost:9464
            - name: XDG_STATE_HOME # So that the container can restart while the database is down.
              value: /tmp
            - name: PGPASSWORD
              valueFrom:
                secretKeyRef: {name: fawac, key: postgres-password}
          ports:
            - {name: grpc, containerPort: 50051}
            - {name: web, containerPort: 9464}
          # Over HTTP, since Kubernetes' gRPC probes cannot speak TLS.
          startupProbe:
            httpGet: {path: /healthz, port: web, scheme: HTTPS}
            periodSeconds: 1
            failureThreshold: 30
          readinessProbe:
            httpGet: {path: /healthz, port: web, scheme: HTTPS}
            periodSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: web, scheme: HTTPS}
            periodSeconds: 5
            timeoutSeconds: 3
          lifecycle:
            preStop:
              exec: {command: [sleep, "5"]} # Lets the Service drop this pod first.
          resources:
            # No CPU limit: throttling would stall control loops.
            requests: {cpu: "1", memory: 256Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tls, mountPath: /secrets/tls, readOnly: true}
            - {name: tokens, mountPath: /secrets/fawac, readOnly: true}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - name: scratch
          emptyDir: {sizeLimit: 1Mi}
        - name: tls
          secret: {secretName: fawac-tls}
        - name: tokens
          secret: {secretName: fawac}
---
# It balances connections, and a robot keeps one, so robots stay on their replica.
apiVersion: v1
kind: Service
metadata:
  name: fawac
spec:
  selector: {app: fawac}
  ports:
    - {name: grpc, port: 50051, targetPort: grpc}
---
# The console. Apart, so that opening `fawac` to robots does not open /metrics.
apiVersion: v1
kind: Service
metadata:
  name: fawac-web
spec:
  selector: {app: fawac}
  ports:
    - {name: web, port: 9464, targetPort: web}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: fawac
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: fawac}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: fawac
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: fawac}
  minReplicas: 2
  maxReplicas: 30 # Raise max_connections in postgres.yaml with it.
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: 50}
