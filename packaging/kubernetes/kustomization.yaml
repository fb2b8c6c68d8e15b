# kubectl label node NODE dvfsd=enabled && kubectl apply -k packaging/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - daemonset.yaml
  # With the Prometheus Operator:
  # - podmonitor.yaml
  # For a power budget:
  # - budget.yaml
images:
  - name: dvfsd
    newName: dvfsd # build packaging/Containerfile, and name your own registry here
    newTag: 0.1.0
