"""spark-submit jobs/check_gpu.py <the flags of pas-spark check-gpu>"""

import sys

from pas_spark.cli import main

if __name__ == "__main__" and (code := main(["check-gpu", *sys.argv[1:]])):
    sys.exit(code)
