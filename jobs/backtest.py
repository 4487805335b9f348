"""spark-submit jobs/backtest.py <the flags of pas-spark backtest>"""

import sys

from pas_spark.cli import main

if __name__ == "__main__" and (code := main(["backtest", *sys.argv[1:]])):
    sys.exit(code)
