"""spark-submit jobs/score.py <the flags of pas-spark score>"""

import sys

from pas_spark.cli import main

if __name__ == "__main__" and (code := main(["score", *sys.argv[1:]])):
    sys.exit(code)
