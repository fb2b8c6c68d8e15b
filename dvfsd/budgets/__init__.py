"""One total of watts, which several hosts share through a record in etcd or Kubernetes."""
