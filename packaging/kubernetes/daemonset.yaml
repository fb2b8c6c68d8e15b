# One dvfsd for each labelled node, with no coordinator.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: dvfsd
  namespace: kube-system
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: dvfsd
rules:
  - { apiGroups: [""], resources: [pods], verbs: [list, watch] }
  - { apiGroups: [""], resources: [events], verbs: [create] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: dvfsd
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: dvfsd }
subjects:
  - { kind: ServiceAccount, name: dvfsd, namespace: kube-system }
---
# This account has no role. It is there so that the cluster makes a secret token for the pods' metrics.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: dvfsd-scraper
  namespace: kube-system
automountServiceAccountToken: false
---
apiVersion: v1
kind: Secret
type: kubernetes.io/service-account-token
metadata:
  name: dvfsd-scraper
  namespace: kube-system
  annotations:
    kubernetes.io/service-account.name: dvfsd-scraper
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: dvfsd
  namespace: kube-system
data:
  dvfsd.toml: |
    # holdback = "2%"

    [metrics]
    listen = "*:9787"
    token_file = "/etc/dvfsd-scraper/token"

    [kubernetes]
    enabled = true
    # namespaces = ["shop", "batch-*"]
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
      serviceAccountName: dvfsd
      # The label already says which nodes are meant.
      tolerations:
        - operator: Exists
      # For sources on the node's loopback. /metrics is then on the node's own addresses, so firewall port 9787.
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      # To see the pods' threads, and other daemons that set the frequency.
      hostPID: true
      containers:
        - name: dvfsd
          image: dvfsd:0.1.0 # kustomization.yaml names the registry
          args: [run, --config, /etc/dvfsd/dvfsd.toml]
          env:
            - name: NODE_NAME
              valueFrom: { fieldRef: { fieldPath: spec.nodeName } }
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
              cpu: 50m
              memory: 192Mi
          securityContext:
            privileged: true # for a writable /sys, and for RAPL, which runtimes mask
            readOnlyRootFilesystem: true
          volumeMounts:
            - { name: config, mountPath: /etc/dvfsd, readOnly: true }
            - { name: scraper, mountPath: /etc/dvfsd-scraper, readOnly: true }
            - { name: sys, mountPath: /sys }
            - { name: journal, mountPath: /run/dvfsd }
            - { name: state, mountPath: /var/lib/dvfsd }
      volumes:
        - { name: config, configMap: { name: dvfsd } }
        - { name: scraper, secret: { secretName: dvfsd-scraper, optional: true } }
        - { name: sys, hostPath: { path: /sys, type: Directory } }
        # On the host, so that the original settings outlive the pod.
        - { name: journal, hostPath: { path: /run/dvfsd, type: DirectoryOrCreate } }
        - { name: state, hostPath: { path: /var/lib/dvfsd, type: DirectoryOrCreate } }
