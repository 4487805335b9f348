"""spark-submit jobs/rollup.py <the flags of pas-spark rollup>"""

import sys

from pas_spark.cli import main

if __name__ == "__main__" and (code := main(["rollup", *sys.argv[1:]])):
    sys.exit(code)
