# For yarn.sh and kubernetes.sh to source. It sorts their arguments into `for_spark` and `for_job`.
if [ $# -lt 3 ] || { [ "$1" != cpu ] && [ "$1" != gpu ]; }; then
  echo "Usage: $0 cpu|gpu CONFIG MODEL [options of spark-submit, such as --conf] [flags of the job]" >&2
  exit 2
fi
kind=$1
config=$2
model=$3
shift 3
job=${COMMAND:-estimate}.py
for_spark=(--properties-file "conf/spark-$kind.properties")
for_job=()
# refresh reads saved scores, so it takes no model.
if [ "$job" != refresh.py ]; then
  for_job+=(--model "${model##*/}")
  [ "$kind" = cpu ] || for_job+=(--device cuda)
fi

while [ $# -gt 0 ]; do
  case ${1%%=*} in
    --conf | --name | --jars | --packages | --repositories | --queue | --principal | --keytab | --proxy-user | \
      --num-executors | --executor-cores | --executor-memory | --driver-cores | --driver-memory)
      if [[ $1 == *=* ]]; then
        for_spark+=("${1%%=*}" "${1#*=}")
      else
        for_spark+=("$1" "${2:?$1 needs a value}")
        shift
      fi
      ;;
    *) for_job+=("$1") ;;
  esac
  shift
done
