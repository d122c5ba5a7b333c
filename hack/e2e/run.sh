#!/usr/bin/env bash
# Runs the end-to-end tests: hack/e2e/run.sh [--quick | --kubernetes VERSION|newest] [FLAG OF GO TEST]...
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/../lib.sh"
. hack/e2e/tools.sh

# These take most of the processor time, so --quick leaves them to the long suite.
slow=(
  TestAReplicaKeyOutlivesTheMainKeysRegionAndThenTheKey
  TestAgentsCarryTwoNodesThroughAnOutageAndPrometheusSeesIt
  TestAgentsReencryptAfterARotationWithNoFurtherCommand
  TestAgentsReencryptThroughKillsRotationsAndDenials
  TestChangingTheKeyAddingAReplicaKeyAndRevokingBoth
  TestDoctorAndTheAPIServerAcceptTheSameFiles
  TestMigrationFromKMSv1ToV2
  TestNoRequestFailsWhileTwoNodesChangeCredentialAndKey
  TestReencryptChangesNoByteOfAnyResource
  TestReencryptGoesOnPastObjectsThatDoNotDecrypt
  TestReencryptNamesWhatItCannotRewrite
  TestReencryptOutlivesAnExpiredListAndAnInterrupt
  TestTenThousandSecretsOutliveTheirKeyVersion
  TestTheDocumentedCounterShowsThatAnAPIServerHasReloaded
  TestTheDocumentedRotationOnTwoAPIServers
  TestThreeRotationsThenReencryptionFreeTheOldVersions
  TestTwoAPIServersReadEachOthersWritesAcrossARotation
)

version=$default_kubernetes left_out=()
case ${1:-} in
  --quick) left_out=("${slow[@]}") && shift ;;
  --kubernetes) version=${2:?name a version} && shift 2 ;;
esac
# The plugin lists the resources of the newest Kubernetes.
[ "$version" = newest ] || left_out+=(TestTheNamesOfResourcesAreThoseOfDiscovery)

make_work_dir
build_binaries debug
link_tools "$work" "$version"
"$work/kube-apiserver" --version

# The tests mostly wait for the API server's timers, so far more can run at once than there are cores.
go_test ./e2e -parallel=16 -timeout=45m -skip "^($(IFS='|' && echo "${left_out[*]}"))\$" "$@"
