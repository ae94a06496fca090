# One Mosquitto. While it restarts, users keep their servers, and nobody new is placed.

apiVersion: v1
kind: Service
metadata: {name: broker}
spec:
  selector: {app: broker}
  ports: [{name: mqtt, port: 1883}]
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: broker}
spec:
  replicas: 1
  serviceName: broker
  selector: {matchLabels: {app: broker}}
  template:
    metadata: {labels: {app: broker}}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1883
        runAsGroup: 1883
        fsGroup: 1883
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: mosquitto
          image: eclipse-mosquitto:2.0
          command: [sh, /config/mosquitto.sh]
          env:
            - {name: DAEMON_PASSWORD, valueFrom: {secretKeyRef: {name: secrets, key: DAEMON_PASSWORD}}}
            - {name: GATEWAY_PASSWORD, valueFrom: {secretKeyRef: {name: secrets, key: GATEWAY_PASSWORD}}}
            - {name: AGENT_PASSWORD, valueFrom: {secretKeyRef: {name: secrets, key: AGENT_PASSWORD}}}
          readinessProbe: {tcpSocket: {port: 1883}, periodSeconds: 5}
          resources: {requests: {cpu: 100m, memory: 64Mi}}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: config, mountPath: /config}
            - {name: data, mountPath: /mosquitto/data}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: broker}}
        - {name: tmp, emptyDir: {}}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 1Gi}}}
