#!/usr/bin/env bash
# Fetches the real servers of the live tests into a cache outside the checkout, and skips those
# that are already there. Needs micromamba, Go, Maven, a JDK 17 and, for Prometheus, Debian's apt.
set -euo pipefail

KAFKA=4.3.2
KUBERNETES=1.34.3
ETCD=3.4.16
HELM=4.2.0
TRAEFIK=3.7.1
GATEWAY_API=v1.5.1
FOCUS_VALIDATOR=2.2.1
# The releases that a running daemon may be upgraded from.
RELEASES="d71f2b8 096f558"

checkout=$(cd "$(dirname "$0")/../.." && pwd)
cache=${EDGEFARE_TEST_SERVERS:-${XDG_CACHE_HOME:-$HOME/.cache}/edgefare-servers}
mkdir -p "$cache/bin"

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

build_kafka_tools() {
  [ -d "$cache/kafka-tools" ] || (cd "$cache" && mvn --quiet --batch-mode dependency:copy \
    -Dartifact=org.apache.kafka:kafka-tools:$KAFKA -DoutputDirectory="$cache/kafka-tools")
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
  [ -x "$cache/conda/bin/kube-apiserver" ] ||
    micromamba create --yes --quiet --prefix "$cache/conda" --override-channels -c conda-forge \
      "kubernetes-server=$KUBERNETES" "etcd=$ETCD" "kubernetes-helm=$HELM"
  for program in etcd helm kube-{apiserver,scheduler,controller-manager}; do
    ln -sf "../conda/bin/$program" "$cache/bin/"
  done
}

build_gateway() {
  [ -x "$cache/traefik/bin/traefik" ] ||
    micromamba create --yes --quiet --prefix "$cache/traefik" --override-channels -c conda-forge \
      "traefik=$TRAEFIK"
  [ -d "$cache/gateway-crds" ] && return
  cd "$cache"
  GOMODCACHE=$cache/src/go GOFLAGS=-modcacherw go mod download "sigs.k8s.io/gateway-api@$GATEWAY_API"
  cp -r "src/go/sigs.k8s.io/gateway-api@$GATEWAY_API/config/crd/standard" gateway-crds
}

build_focus_validator() {
  [ -x "$cache/focus/bin/focus-validator" ] && return
  micromamba create --yes --quiet --prefix "$cache/focus" --override-channels -c conda-forge \
    python=3.12 pip
  "$cache/focus/bin/pip" install --quiet "focus-validator==$FOCUS_VALIDATOR" 'pyarrow<22'
}

build_release() {
  for release in $RELEASES; do
    [ -d "$cache/$release/edgefare/cli" ] && continue
    mkdir -p "$cache/$release/edgefare"
    git -C "$checkout" archive "$release" adapters client daemon optimizer research cli |
      tar -x -C "$cache/$release/edgefare"
  done
}

for server in ${*:-kafka kafka_tools kubernetes prometheus gateway focus_validator release}; do
  echo "real servers: $server" >&2
  "build_$server"
done
