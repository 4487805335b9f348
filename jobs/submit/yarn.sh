#!/usr/bin/env bash
# Submit a job to YARN, from the checkout, after scripts/package.sh --environment. $COMMAND is the job, by default
# estimate. To run as a service account, give --principal and --keytab, or --proxy-user.
# Usage: jobs/submit/yarn.sh cpu|gpu CONFIG MODEL [options of spark-submit, such as --conf] [flags of the job]
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/arguments.sh"
files=$config,$model
[ "$kind" = cpu ] || files+=,conf/find-gpus.sh

# Of two values for one setting, Spark takes the later.
# ${list[@]+"${list[@]}"} is "${list[@]}", in a form that Bash before 4.4 accepts for an empty list under set -u.
exec spark-submit --master yarn --deploy-mode cluster --archives dist/environment.tar.gz#environment \
  --conf spark.yarn.appMasterEnv.PYTHONPATH=environment --conf spark.executorEnv.PYTHONPATH=environment \
  "${for_spark[@]}" --files "$files" "jobs/$job" --config "${config##*/}" ${for_job[@]+"${for_job[@]}"}
