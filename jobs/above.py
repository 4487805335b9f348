"""spark-submit jobs/above.py <the flags of pas-spark above>"""

import sys

from pas_spark.cli import main

if __name__ == "__main__" and (code := main(["above", *sys.argv[1:]])):
    sys.exit(code)
