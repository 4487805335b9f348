"""spark-submit jobs/plan.py <the flags of pas-spark plan>"""

import sys

from pas_spark.cli import main

if __name__ == "__main__" and (code := main(["plan", *sys.argv[1:]])):
    sys.exit(code)
