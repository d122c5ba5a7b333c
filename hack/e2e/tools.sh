# shellcheck shell=bash
# Sourced after ../lib.sh.

# link_tools DIR VERSION: fills DIR with the programs that the tests run, and names it in E2E_TOOLS. VERSION is a release
# of Kubernetes on conda-forge, or `newest` for the one in go.mod, which takes minutes to compile.
link_tools() {
  local programs=() dir
  if [ "$2" = newest ]; then
    programs+=("$(go_program hack kube-apiserver k8s.io/kubernetes/cmd/kube-apiserver)")
    programs+=("$(go_program hack kubectl k8s.io/kubernetes/cmd/kubectl)")
  else
    dir=$(kubernetes "$2")
    programs+=("$dir"/{kube-apiserver,kubectl})
  fi
  programs+=("$(go_program hack etcd go.etcd.io/etcd/server/v3)")
  programs+=("$(go_program hack etcdctl go.etcd.io/etcd/etcdctl/v3)")
  programs+=("$(go_program hack etcdutl go.etcd.io/etcd/etcdutl/v3)")
  programs+=("$(go_program hack kine ./e2e/kine)")
  programs+=("${E2E_PROMETHEUS:-$(conda prometheus=2.34.0)/prometheus}")
  ln -s -t "$1" "${programs[@]}"
  export E2E_TOOLS=$1
}
