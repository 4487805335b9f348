"""spark-submit jobs/rank.py <the flags of pas-spark rank>"""

import sys

from pas_spark.cli import main

if __name__ == "__main__" and (code := main(["rank", *sys.argv[1:]])):
    sys.exit(code)
