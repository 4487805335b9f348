"""spark-submit jobs/changes.py <the flags of pas-spark changes>"""

import sys

from pas_spark.cli import main

if __name__ == "__main__":
    exit_code = main(["changes", *sys.argv[1:]])
    if exit_code:  # a platform that runs this file in its own process may take any exit for a failure
        sys.exit(exit_code)
