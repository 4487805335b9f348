#!/usr/bin/env bash
# Submit a job to Kubernetes at $API_SERVER, from the checkout. $COMMAND is the job, by default estimate.
# $IMAGE has the wheel with its torch extra, and jobs/ and conf/ under /opt/pas. MODEL is a URI, such as s3a://…
# $SERVICE_ACCOUNT, by default spark, must be allowed to create pods in $NAMESPACE.
# Usage: jobs/submit/kubernetes.sh cpu|gpu CONFIG MODEL [options of spark-submit, such as --conf] [flags of the job]
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/arguments.sh"
defaults=(
  --conf spark.kubernetes.container.image="$IMAGE"
  --conf spark.kubernetes.authenticate.driver.serviceAccountName="${SERVICE_ACCOUNT:-spark}"
  --conf spark.executor.instances="${EXECUTORS:-8}"
)
[ -z "${NAMESPACE:-}" ] || defaults+=(--conf spark.kubernetes.namespace="$NAMESPACE")
[ "$kind" = cpu ] || defaults+=(--conf spark.executor.resource.gpu.discoveryScript=/opt/pas/conf/find-gpus.sh)

# Of two values for one setting, Spark takes the later.
# ${list[@]+"${list[@]}"} is "${list[@]}", in a form that Bash before 4.4 accepts for an empty list under set -u.
exec spark-submit --master "k8s://$API_SERVER" --deploy-mode cluster "${defaults[@]}" "${for_spark[@]}" \
  --files "$model" "local:///opt/pas/jobs/$job" --config "/opt/pas/$config" ${for_job[@]+"${for_job[@]}"}
