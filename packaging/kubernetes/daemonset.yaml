# One dvfsd for each labelled node, with no coordinator. The lab runs this pod under crun; no cluster has run it.
apiVersion: v1
kind: ConfigMap
metadata:
  name: dvfsd
  namespace: kube-system
data:
  dvfsd.toml: |
    [metrics]
    listen = "0.0.0.0:9787"
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: dvfsd
  namespace: kube-system
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: dvfsd
  template:
    metadata:
      labels:
        app.kubernetes.io/name: dvfsd
    spec:
      nodeSelector:
        dvfsd: enabled
      priorityClassName: system-node-critical
      automountServiceAccountToken: false
      # For sources on the node's loopback. /metrics is then on the node's own addresses, so firewall port 9787.
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      # To see other daemons that set the frequency.
      hostPID: true
      containers:
        - name: dvfsd
          image: dvfsd:0.1.0 # build packaging/Containerfile, and name your own registry here
          args: [run, --config, /etc/dvfsd/dvfsd.toml]
          ports:
            - name: metrics
              containerPort: 9787
          # The control loop serves this port, so a stuck loop fails the probe. The restart restores first.
          livenessProbe:
            httpGet:
              path: /metrics
              port: metrics
            initialDelaySeconds: 15
            periodSeconds: 10
            timeoutSeconds: 5
          resources:
            requests:
              cpu: 20m
              memory: 96Mi
          securityContext:
            privileged: true # for a writable /sys, and for RAPL, which runtimes mask
            readOnlyRootFilesystem: true
          volumeMounts:
            - { name: config, mountPath: /etc/dvfsd, readOnly: true }
            - { name: sys, mountPath: /sys }
            - { name: journal, mountPath: /run/dvfsd }
            - { name: state, mountPath: /var/lib/dvfsd }
      volumes:
        - { name: config, configMap: { name: dvfsd } }
        - { name: sys, hostPath: { path: /sys, type: Directory } }
        # On the host, so that the original settings outlive the pod.
        - { name: journal, hostPath: { path: /run/dvfsd, type: DirectoryOrCreate } }
        - { name: state, hostPath: { path: /var/lib/dvfsd, type: DirectoryOrCreate } }
