# From this folder: databricks bundle deploy, then databricks bundle run estimate
bundle:
  name: pas_spark

sync:
  paths: [., ../../conf]

variables:
  input: {description: "The rows, such as table:main.reviews.items"}
  output: {description: "The estimates, such as table:main.reviews.estimates"}
  model: {description: "The model, such as /Volumes/main/reviews/models/rater.pt2"}
  node_type: {description: A GPU node type of your cloud, default: g5.xlarge}

artifacts:
  pas_spark:
    type: whl
    path: .
    build: ../../scripts/package.sh dist

resources:
  jobs:
    estimate:
      name: pas_spark estimate
      max_concurrent_runs: 1
      job_clusters:
        - job_cluster_key: gpu
          new_cluster:
            # The runtime brings pyspark and torch, so the wheel is installed with no extras.
            spark_version: 17.3.x-gpu-ml-scala2.13
            node_type_id: ${var.node_type}
            num_workers: 2
            data_security_mode: SINGLE_USER # GPUs need dedicated access mode
            spark_conf:
              spark.task.resource.gpu.amount: "0.5"
      tasks:
        - task_key: estimate
          job_cluster_key: gpu
          max_retries: 2
          libraries:
            - whl: ./dist/*.whl
          python_wheel_task:
            package_name: pas_spark
            entry_point: pas-spark-task
            parameters:
              - estimate
              - --config=${workspace.file_path}/conf/reviews.yaml
              - --input=${var.input}
              - --output=${var.output}
              - --model=${var.model}
              - --device=cuda
              - --run-id={{job.start_time.iso_date}}

targets:
  dev:
    mode: development
    default: true
