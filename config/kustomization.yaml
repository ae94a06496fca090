# The same as compose.yaml, for Kubernetes 1.29 or later: kubectl apply -k config. See docs/containers.md.

apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: edgealloc

images:
  - name: edgealloc
    # Where your cluster finds the image of Dockerfile. Give each build a tag of its own: nodes keep what they have
    # pulled, and only a new tag starts a rolling update.
    newName: edgealloc
    newTag: latest

resources:
  - kubernetes/namespace.yaml
  - kubernetes/broker.yaml
  - kubernetes/database.yaml
  - kubernetes/daemon.yaml
  - kubernetes/gateway.yaml
  - kubernetes/proxy.yaml
  - kubernetes/example.yaml

# Each gets a name from its content, so an edit restarts the pods that use it.
configMapGenerator:
  - name: broker
    files: [containers/mosquitto.sh, containers/mosquitto.conf, containers/mosquitto.acl]
  - name: daemon
    files: [http.toml]
  - name: proxy
    files: [containers/nginx.sh, containers/nginx-main.conf, nginx.conf]
secretGenerator:
  - name: secrets
    envs: [.env]
