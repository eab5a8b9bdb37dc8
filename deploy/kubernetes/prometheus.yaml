# Needs the config map `fawac-prometheus`; docs/deploy.md has the command that makes it.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: fawac-prometheus
spec:
  selector:
    matchLabels: {app: fawac-prometheus}
  template:
    metadata:
      labels: {app: fawac-prometheus}
    spec:
      serviceAccountName: fawac-prometheus
      securityContext:
        runAsNonRoot: true
        runAsUser: 65534
        fsGroup: 65534
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: prometheus
          image: prom/prometheus:v2.53.4
          args:
            - --config.file=/etc/prometheus/kubernetes.yml
            - --storage.tsdb.path=/prometheus
            - --storage.tsdb.retention.size=2GB
            - --web.external-url=http://localhost:9090 # As people reach it, for links in pages.
            - --web.route-prefix=/ # Or a path in that URL would move the API too.
          ports:
            - {name: web, containerPort: 9090}
          readinessProbe:
            httpGet: {path: /-/ready, port: web}
          resources:
            requests: {cpu: 100m, memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/prometheus, readOnly: true}
            - {name: data, mountPath: /prometheus}
      volumes:
        - name: config
          configMap: {name: fawac-prometheus}
        - name: data
          emptyDir: {}
---
apiVersion: v1
kind: Service
metadata:
  name: fawac-prometheus
spec:
  selector: {app: fawac-prometheus}
  ports:
    - {name: web, port: 9090, targetPort: web}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: fawac-prometheus
---
# To find the replicas, in this namespace only.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: fawac-prometheus
rules:
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: fawac-prometheus
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: fawac-prometheus}
subjects:
  - {kind: ServiceAccount, name: fawac-prometheus}
