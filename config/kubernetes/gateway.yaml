# Two gateways. One that is not ready stays listed, since it still routes the users that it knows.

apiVersion: v1
kind: Service
metadata: {name: gateway}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: gateway}
  ports: [{name: http, port: 8484}]
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: gateway}
spec:
  replicas: 2
  serviceName: gateway
  podManagementPolicy: Parallel
  selector: {matchLabels: {app: gateway}}
  template:
    metadata: {labels: {app: gateway}}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: {matchLabels: {app: gateway}}
      containers:
        - name: gateway
          image: edgealloc
          imagePullPolicy: IfNotPresent
          command: [edgealloc, gateway, $(POD_NAME), --serve, "0.0.0.0:8484", --idle-s, "10"]
          env:
            - {name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: EDGEALLOC_BROKER, value: "mqtt://gateway@broker:1883"}
            - {name: EDGEALLOC_PASSWORD, valueFrom: {secretKeyRef: {name: secrets, key: GATEWAY_PASSWORD}}}
            - {name: EDGEALLOC_HTTP_TOKEN, valueFrom: {secretKeyRef: {name: secrets, key: GATEWAY_TOKEN}}}
            - {name: EDGEALLOC_TICKET_KEY, valueFrom: {secretKeyRef: {name: secrets, key: TICKET_KEY}}}
          readinessProbe: {httpGet: {path: /readyz, port: 8484}, periodSeconds: 2, timeoutSeconds: 2}
          livenessProbe: {httpGet: {path: /healthz, port: 8484}, timeoutSeconds: 5, failureThreshold: 6}
          resources: {requests: {cpu: 250m, memory: 128Mi}}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: data, mountPath: /var/lib/edgealloc}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 1Gi}}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: gateway}
spec:
  maxUnavailable: 1
  selector: {matchLabels: {app: gateway}}
