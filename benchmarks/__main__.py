"""Run the named benchmarks, or all of them, and print their tables in Markdown."""

import argparse
import ast
import importlib
from pathlib import Path

import jaxsqp
from benchmarks.request import Request

NAMES = (
    "reliability",
    "disguise",
    "nist",
    "safeguards",
    "latency",
    "edits",
    "batches",
    "layers",
    "curves",
    "control",
    "memory",
    "osqp",
    "kernels",
    "devices",
    "growth",
    "large",
    "grids",
    "qps",
)


def summary(name):
    """Read and not imported, since each benchmark needs peers of its own."""
    source = Path(__file__).with_name(f"{name}.py").read_text(encoding="utf-8")
    return ast.get_docstring(ast.parse(source)).splitlines()[0]


def setting(text):
    """A field of Options and its value, from `name=value`."""
    name, value = text.split("=")
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


def make_parser():
    summaries = (f"  {name:12} {summary(name)}" for name in NAMES)
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog="\n".join(["benchmarks:", *summaries]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        argument_default=argparse.SUPPRESS,
    )
    add = parser.add_argument
    add("names", nargs="*", default=NAMES, help="any of the benchmarks below")
    add("--only", nargs="+", metavar="PATTERN", help="the problems, families or sizes to run")
    add("--solvers", nargs="+", metavar="PATTERN", help='"jaxsqp" runs only our default')
    add("--set", type=setting, action="append", metavar="NAME=VALUE", help="a field of Options")
    add("--scale", type=float, help="multiplies a batch, or the variables in `large`")
    add("--seconds", type=float, help=f"the limit on a batch or a large solve ({Request.seconds})")
    add("--draws", type=int, help=f"of each disguise, for each problem ({Request.draws})")
    add("--seed", type=int, help=f"of the disguises, or of the noise in `control` ({Request.seed})")
    add("--data", type=Path, metavar="FOLDER", help="with the files that `nist` or `qps` reads")
    return parser


def main():
    parser = make_parser()
    given = vars(parser.parse_args())
    names, settings = given.pop("names"), dict(given.pop("set", ()))
    if unknown := set(names) - set(NAMES):
        parser.error(f"unknown benchmarks: {', '.join(unknown)}")
    try:
        jaxsqp.Options(**settings)
    except (TypeError, ValueError) as error:
        parser.error(str(error))
    for name in names:
        print(f"\n## {name}\n", flush=True)
        importlib.import_module(f"benchmarks.{name}").run(Request(settings=settings, **given))


if __name__ == "__main__":
    main()
