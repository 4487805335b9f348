# From this folder: databricks bundle deploy --target prod. To run one day now: databricks bundle run daily
bundle:
  name: pas_spark

sync:
  paths: [., ../../conf]

variables:
  input: {description: "The rows of all days, such as table:main.reviews.items, or a path with {day} in it"}
  day_column: {description: The table's column of dates or timestamps, default: day}
  labels: {description: "The labels of all days, such as table:main.reviews.labels"}
  schema: {description: "Where the job keeps its tables, such as main.reviews"}
  model: {description: "The model, such as /Volumes/main/reviews/models/rater.pt2"}
  config: {description: A file in conf/, default: daily.yaml}
  node_type: {description: A GPU node type of your cloud, default: g5.xlarge}
  cpu_node_type: {description: A node type for the steps that run no model, default: m5d.xlarge}

artifacts:
  pas_spark:
    type: whl
    path: .
    build: ../../scripts/package.sh dist

resources:
  jobs:
    daily:
      name: pas_spark daily
      schedule:
        quartz_cron_expression: 0 0 2 * * ?
        timezone_id: UTC
      # A run waits for the one before it, so no two write a table at once.
      max_concurrent_runs: 1
      queue: {enabled: true}
      parameters:
        - {name: day, default: ""} # by default, the day that has just ended
        - {name: window_days, default: "28"}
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
        - job_cluster_key: cpu
          new_cluster:
            spark_version: 17.3.x-cpu-ml-scala2.13
            node_type_id: ${var.cpu_node_type}
            num_workers: 2
            data_security_mode: SINGLE_USER
      tasks:
        - task_key: score
          job_cluster_key: gpu
          max_retries: 2
          libraries: &wheel
            - whl: ./dist/*.whl
          spark_python_task:
            python_file: ./daily.py
            parameters:
              - score
              - &started --started={{job.start_time.iso_date}}
              - &day --day={{job.parameters.day}}
              - &config --config=${workspace.file_path}/conf/${var.config}
              - --rows=${var.input}
              - --day-column=${var.day_column}
              - --model=${var.model}
              - --device=cuda
              - --output=table:${var.schema}.pas_scores

        - task_key: refresh
          depends_on: [{task_key: score}]
          run_if: ALL_DONE # if the day cannot be scored, the earlier days still get their labels
          job_cluster_key: cpu
          max_retries: 2
          libraries: *wheel
          spark_python_task:
            python_file: ./daily.py
            parameters:
              - refresh
              - *started
              - *day
              - *config
              - &window --window-days={{job.parameters.window_days}}
              - --input=table:${var.schema}.pas_scores
              - --labels=${var.labels}
              - --output=table:${var.schema}.pas_summaries

        - task_key: series
          depends_on: [{task_key: refresh}]
          job_cluster_key: cpu
          max_retries: 2
          libraries: *wheel
          spark_python_task:
            python_file: ./daily.py
            parameters:
              - series
              - *started
              - *day
              - *config
              - *window
              - &summaries --input=table:${var.schema}.pas_summaries
              - --output=table:${var.schema}.pas_series
              - --changes-output=table:${var.schema}.pas_changes

        # It fails when there is a change, and a retry would only find the same one.
        - task_key: alert
          depends_on: [{task_key: score}, {task_key: series}]
          job_cluster_key: cpu
          max_retries: 0
          libraries: *wheel
          spark_python_task:
            python_file: ./daily.py
            parameters: [alert, *started, *day, *config, *window, *summaries]

targets:
  dev:
    mode: development # its schedule is paused
    default: true
  prod:
    mode: production
    workspace:
      root_path: /Workspace/Users/${workspace.current_user.userName}/.bundle/${bundle.name}/${bundle.target}
