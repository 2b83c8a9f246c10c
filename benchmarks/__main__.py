"""Run the named benchmarks, or all of them, and print their tables in Markdown."""

import argparse
import warnings

from benchmarks import batches, cutest, growth

BENCHMARKS = {
    "reliability": cutest.reliability,
    "latency": cutest.latency,
    "batches": batches.throughput,
    "memory": batches.memory,
    "growth": growth.growth,
}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", help=f"any of: {', '.join(BENCHMARKS)}")
parser.add_argument("--only", default=".*", help="a pattern for the problems or families")
parser.add_argument("--solvers", default=".*", help="a pattern for the solvers")
arguments = parser.parse_args()
if unknown := set(arguments.names) - set(BENCHMARKS):
    parser.error(f"unknown benchmarks: {', '.join(unknown)}")
warnings.simplefilter("ignore")
for name in arguments.names or BENCHMARKS:
    print(f"\n## {name}\n", flush=True)
    BENCHMARKS[name](arguments)
