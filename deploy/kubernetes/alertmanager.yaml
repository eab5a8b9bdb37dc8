# Needs the secret `fawac-alertmanager`; docs/deploy.md has the command that makes it.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: fawac-alertmanager
spec:
  selector:
    matchLabels: {app: fawac-alertmanager}
  template:
    metadata:
      labels: {app: fawac-alertmanager}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65534
        fsGroup: 65534
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: alertmanager
          image: prom/alertmanager:v0.28.1
          args:
            - --config.file=/etc/alertmanager/alertmanager.yml
            - --storage.path=/alertmanager
            - --cluster.listen-address=
            - --web.external-url=http://localhost:9093 # As people reach it, for links in pages.
            - --web.route-prefix=/ # Or a path in that URL would move the API too.
          ports:
            - {name: web, containerPort: 9093}
          readinessProbe:
            httpGet: {path: /-/ready, port: web}
            periodSeconds: 2
          resources:
            requests: {cpu: 100m, memory: 128Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/alertmanager, readOnly: true}
            - {name: data, mountPath: /alertmanager}
      volumes:
        - name: config # A secret, since a pager's URL is one.
          secret: {secretName: fawac-alertmanager}
        - name: data
          emptyDir: {}
---
apiVersion: v1
kind: Service
metadata:
  name: fawac-alertmanager
spec:
  selector: {app: fawac-alertmanager}
  ports:
    - {name: web, port: 9093, targetPort: web}
