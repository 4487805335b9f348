from pas_spark.cli import main

raise SystemExit(main())
