"""spark-submit jobs/compare.py <the flags of pas-spark compare>"""

import sys

from pas_spark.cli import main

if __name__ == "__main__" and (code := main(["compare", *sys.argv[1:]])):
    sys.exit(code)
