"""spark-submit jobs/summarize.py <the flags of pas-spark summarize>"""

import sys

from pas_spark.cli import main

if __name__ == "__main__" and (code := main(["summarize", *sys.argv[1:]])):
    sys.exit(code)
