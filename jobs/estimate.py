"""spark-submit jobs/estimate.py <the flags of pas-spark estimate>"""

import sys

from pas_spark.cli import main

if __name__ == "__main__" and (code := main(["estimate", *sys.argv[1:]])):
    sys.exit(code)
