# The example service: two boxes, each with its agent, and the central fallback. Put your own in its place.

apiVersion: v1
kind: Service
metadata: {name: box}
spec:
  clusterIP: None
  selector: {app: box}
  ports: [{name: http, port: 8000}]
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: box}
spec:
  replicas: 2
  serviceName: box
  podManagementPolicy: Parallel
  selector: {matchLabels: {app: box}}
  template:
    metadata: {labels: {app: box}}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      # Longer than the agent's --drain-s.
      terminationGracePeriodSeconds: 45
      # As a sidecar, the service is stopped only after the agent has moved its users off.
      initContainers:
        - name: service
          restartPolicy: Always
          image: edgealloc
          imagePullPolicy: IfNotPresent
          command: [python, -m, edgealloc_sim.service.box, "0.0.0.0:8000", --name, $(POD_NAME)]
          env:
            - {name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
          startupProbe: {httpGet: {path: /healthz, port: 8000}, periodSeconds: 1, failureThreshold: 60}
          resources: {requests: {cpu: 100m, memory: 64Mi}}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
      containers:
        - name: agent
          image: edgealloc
          imagePullPolicy: IfNotPresent
          command: [edgealloc, agent, $(POD_NAME)]
          args:
            - --capacity=workers=2.55
            - --endpoint=$(POD_IP):8000
            - --probe=http://127.0.0.1:8000/healthz
            - --load-from=http://127.0.0.1:8000/metrics
            - --load-metric=busy_seconds_total
            - --load-full=3
            - --serve=0.0.0.0:8585
          env:
            - {name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
            - {name: EDGEALLOC_BROKER, value: "mqtt://agent@broker:1883"}
            - {name: EDGEALLOC_PASSWORD, valueFrom: {secretKeyRef: {name: secrets, key: AGENT_PASSWORD}}}
            - {name: EDGEALLOC_HTTP_TOKEN, valueFrom: {secretKeyRef: {name: secrets, key: AGENT_TOKEN}}}
          readinessProbe: {httpGet: {path: /readyz, port: 8585}, periodSeconds: 2, timeoutSeconds: 2}
          resources: {requests: {cpu: 50m, memory: 64Mi}}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: box}
spec:
  maxUnavailable: 1
  selector: {matchLabels: {app: box}}
---
apiVersion: v1
kind: Service
metadata: {name: cloud}
spec:
  selector: {app: cloud}
  ports: [{name: http, port: 8000}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: cloud}
spec:
  replicas: 1
  selector: {matchLabels: {app: cloud}}
  template:
    metadata: {labels: {app: cloud}}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: service
          image: edgealloc
          imagePullPolicy: IfNotPresent
          command: [python, -m, edgealloc_sim.service.box, "0.0.0.0:8000", --name, cloud, --workers, "1000"]
          readinessProbe: {httpGet: {path: /healthz, port: 8000}, periodSeconds: 2}
          resources: {requests: {cpu: 100m, memory: 64Mi}}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
