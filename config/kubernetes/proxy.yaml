# nginx: the service on port 8080, and the leader's map and API on 8383. Point your Ingress at the first.

apiVersion: v1
kind: Service
metadata: {name: proxy}
spec:
  selector: {app: proxy}
  ports: [{name: service, port: 8080}, {name: leader, port: 8383}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: proxy}
spec:
  replicas: 2
  selector: {matchLabels: {app: proxy}}
  template:
    metadata: {labels: {app: proxy}}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 101
        runAsGroup: 101
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: {matchLabels: {app: proxy}}
      containers:
        - name: nginx
          image: nginx:stable
          command: [sh, /config/nginx.sh]
          env:
            # nginx needs whole names. Change cluster.local if your cluster has another domain.
            - {name: NAMESPACE, valueFrom: {fieldRef: {fieldPath: metadata.namespace}}}
            - {name: DAEMONS, value: "daemon.$(NAMESPACE).svc.cluster.local:8383"}
            - {name: GATEWAYS, value: "gateway.$(NAMESPACE).svc.cluster.local:8484"}
            # Your central fallback, as NAME:PORT of plain HTTP.
            - {name: CLOUD, value: "cloud.$(NAMESPACE).svc.cluster.local:8000"}
            - {name: GATEWAY_TOKEN, valueFrom: {secretKeyRef: {name: secrets, key: GATEWAY_TOKEN}}}
          readinessProbe: {tcpSocket: {port: 8080}, periodSeconds: 2}
          # Requests still come for a moment after a pod is told to stop.
          lifecycle: {preStop: {exec: {command: [sleep, "5"]}}}
          resources: {requests: {cpu: 100m, memory: 64Mi}}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: config, mountPath: /config}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: proxy}}
        - {name: tmp, emptyDir: {}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: proxy}
spec:
  maxUnavailable: 1
  selector: {matchLabels: {app: proxy}}
