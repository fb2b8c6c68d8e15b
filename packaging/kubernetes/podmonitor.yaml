apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: dvfsd
  namespace: kube-system
  labels:
    # kube-prometheus-stack takes only monitors that carry the name of its Helm release. Put yours here.
    release: kube-prometheus-stack
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: dvfsd
  podMetricsEndpoints:
    - port: metrics
      interval: 15s
      # Otherwise `namespace` and `pod` would be dvfsd's own on every series.
      honorLabels: true
      authorization:
        credentials: { name: dvfsd-scraper, key: token }
      relabelings:
        - { sourceLabels: [__meta_kubernetes_pod_node_name], targetLabel: instance }
        - { targetLabel: job, replacement: dvfsd }
