#!/usr/bin/env bash
# Builds the real servers of the live tests into a cache outside the checkout, and skips those
# that are already there. Needs Go, Maven, Java 17 and, for Prometheus, Debian's apt.
set -euo pipefail

KAFKA=4.3.2
KUBERNETES=1.37.2
HELM=4.3.2

cache=${EDGEFARE_TEST_SERVERS:-${XDG_CACHE_HOME:-$HOME/.cache}/edgefare-servers}
mkdir -p "$cache/bin"
# Without optimisation and debug data the first build takes about half as long.
go_build=(go build -mod=mod "-gcflags=all=-N -l -dwarf=false")

build_kafka() {
  [ -d "$cache/kafka" ] && return
  mkdir -p "$cache/src/kafka" && cd "$cache/src/kafka"
  cat > pom.xml <<POM
<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>edgefare</groupId><artifactId>test-broker</artifactId><version>1</version>
  <dependencies>
    <dependency>
      <groupId>org.apache.kafka</groupId><artifactId>kafka_2.13</artifactId><version>$KAFKA</version>
    </dependency>
    <dependency>
      <groupId>org.slf4j</groupId><artifactId>slf4j-simple</artifactId><version>1.7.36</version>
    </dependency>
  </dependencies>
</project>
POM
  mvn --quiet --batch-mode dependency:copy-dependencies -DoutputDirectory=jars
  mv jars "$cache/kafka"
}

build_prometheus() {
  [ -x "$cache/bin/promtool" ] && return
  mkdir -p "$cache/src/prometheus" && cd "$cache/src/prometheus"
  # Unpacked, not installed: installing would start a system service.
  apt-get download prometheus
  dpkg-deb --extract prometheus_*.deb unpacked
  [ -e unpacked/usr/bin/promtool ] || { apt-get download promtool; dpkg-deb --extract promtool_*.deb unpacked; }
  cp unpacked/usr/bin/{prometheus,promtool} "$cache/bin/"
}

build_kubernetes() {
  [ -x "$cache/bin/kube-controller-manager" ] && return
  mkdir -p "$cache/src/kubernetes/etcd" && cd "$cache/src/kubernetes"
  printf 'module servers\n\ngo 1.26.0\n\nrequire k8s.io/kubernetes v%s\n' "$KUBERNETES" > go.mod
  # Kubernetes requires its staging modules at v0.0.0; each has to be pointed at its release.
  upstream=$(cd / && go list -m -f '{{.GoMod}}' "k8s.io/kubernetes@v$KUBERNETES")
  awk -v release="v0.${KUBERNETES#1.}" \
    '/=> \.\/staging/ {print "replace", $1, "=>", $1, release}' "$upstream" >> go.mod
  printf 'package main\n\nimport (\n"os"\n"go.etcd.io/etcd/server/v3/etcdmain"\n)\n\nfunc main() { etcdmain.Main(os.Args) }\n' > etcd/main.go
  version=k8s.io/component-base/version
  IFS=. read -r major minor _ <<< "$KUBERNETES"
  "${go_build[@]}" -o "$cache/bin/" \
    -ldflags "-s -w -X $version.gitVersion=v$KUBERNETES -X $version.gitMajor=$major -X $version.gitMinor=$minor" \
    ./etcd k8s.io/kubernetes/cmd/{kube-apiserver,kube-scheduler,kube-controller-manager}
}

build_helm() {
  [ -x "$cache/bin/helm" ] && return
  mkdir -p "$cache/src/helm" && cd "$cache/src/helm"
  printf 'module servers\n\ngo 1.26.0\n\nrequire helm.sh/helm/v4 v%s\n' "$HELM" > go.mod
  "${go_build[@]}" -o "$cache/bin/" -ldflags "-s -w" helm.sh/helm/v4/cmd/helm
}

for server in ${*:-kafka kubernetes prometheus helm}; do
  echo "real servers: $server" >&2
  "build_$server"
done
