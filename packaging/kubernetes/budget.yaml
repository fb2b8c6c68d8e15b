# What a node needs to be a member of a power budget. The administrator makes the budget with `dvfsd budget set`.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: dvfsd-budget
  namespace: kube-system
rules:
  - apiGroups: [""]
    resources: [configmaps]
    # One name for each budget: "dvfsd-budget-", and then its own.
    resourceNames: [dvfsd-budget-rack-7]
    verbs: [get, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: dvfsd-budget
  namespace: kube-system
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: dvfsd-budget }
subjects:
  - { kind: ServiceAccount, name: dvfsd, namespace: kube-system }
---
# The rest is needed only for `budget_label`.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: dvfsd-node-label
rules:
  - { apiGroups: [""], resources: [nodes], verbs: [get] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: dvfsd-node-label
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: dvfsd-node-label }
subjects:
  - { kind: ServiceAccount, name: dvfsd, namespace: kube-system }
