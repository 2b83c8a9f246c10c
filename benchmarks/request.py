"""What the command line asked of a benchmark."""

import dataclasses
import functools
import re
from collections.abc import Sequence
from pathlib import Path


def is_ours(name):
    return name.startswith("jaxsqp")


def _matches(name, patterns):
    return not patterns or any(re.fullmatch(one, name, re.IGNORECASE) for one in patterns)


@dataclasses.dataclass(frozen=True)
class Request:
    only: Sequence[str] = ()
    solvers: Sequence[str] = ()
    settings: dict = dataclasses.field(default_factory=dict)
    scale: float = 1
    seconds: float = 600
    draws: int = 8
    seed: int = 0
    data: Path = Path()

    def chosen_problems(self, problems):
        return {name: own for name, own in problems.items() if _matches(name, self.only)}

    def chosen_files(self, suffix):
        paths = {path.stem: path for path in sorted(self.data.glob(f"*{suffix}"))}
        if not paths:
            print(f"There is no {suffix} file in {self.data}. Name their folder with --data.")
        return self.chosen_problems(paths)

    def chosen_solvers(self, solvers):
        """Ours come with the settings applied."""
        return {
            name: functools.partial(solver, **self.settings) if is_ours(name) else solver
            for name, solver in solvers.items()
            if _matches(name, self.solvers)
        }

    def scaled(self, size):
        return max(1, round(self.scale * size))
