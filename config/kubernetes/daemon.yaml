# A leader and a standby. This Service lists both, for nginx and Prometheus. Operators use the proxy's port 8383.

apiVersion: v1
kind: Service
metadata: {name: daemon}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: daemon}
  ports: [{name: http, port: 8383}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: daemon}
spec:
  replicas: 2
  # An old daemon stops only once a new one is fit to take over.
  strategy: {rollingUpdate: {maxSurge: 1, maxUnavailable: 0}}
  selector: {matchLabels: {app: daemon}}
  template:
    metadata: {labels: {app: daemon}}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: {matchLabels: {app: daemon}}
      containers:
        - name: daemon
          image: edgealloc
          imagePullPolicy: IfNotPresent
          command: [edgealloc, run, --http, "0.0.0.0:8383"]
          env:
            - {name: EDGEALLOC_CONFIG, value: /config/http.toml}
            - {name: EDGEALLOC_BROKER, value: "mqtt://edgealloc@broker:1883"}
            - {name: EDGEALLOC_PASSWORD, valueFrom: {secretKeyRef: {name: secrets, key: DAEMON_PASSWORD}}}
            - {name: EDGEALLOC_STATE, value: "postgresql://edgealloc@database:5432/edgealloc"}
            - {name: PGPASSWORD, valueFrom: {secretKeyRef: {name: secrets, key: DATABASE_PASSWORD}}}
            - {name: EDGEALLOC_HTTP_TOKEN, valueFrom: {secretKeyRef: {name: secrets, key: DAEMON_TOKEN}}}
            # For commands that are run in this container, so that they reach the leader. The daemon's flag beats it.
            - {name: EDGEALLOC_HTTP, value: "proxy:8383"}
          # Not /readyz, which a standby never passes.
          readinessProbe: {httpGet: {path: /fitz, port: 8383}, periodSeconds: 2, timeoutSeconds: 2}
          livenessProbe: {httpGet: {path: /healthz, port: 8383}, timeoutSeconds: 5, failureThreshold: 6}
          # A million users take 2 GB, on the standby too.
          resources: {requests: {cpu: 500m, memory: 256Mi}}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: config, mountPath: /config}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: daemon}}
        - {name: tmp, emptyDir: {}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: daemon}
spec:
  maxUnavailable: 1
  selector: {matchLabels: {app: daemon}}
