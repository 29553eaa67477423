"""SimOpt's own solver and models. It runs in its own environment, and prints JSON.

`solve NAME RUNS` gives where each run of ASTRO-DF ends, with its default settings.
`simulate NAME POINT PATHS` gives the mean loss there, and its standard error.
"""

import json
import sys
import time
from typing import Any

import numpy as np
from mrg32k3a.mrg32k3a import MRG32k3a
from simopt.base import Solution
from simopt.directory import problem_directory, solver_directory
from simopt.experiment.run_solver import run_solver


def solve(problem: Any, runs: int) -> dict[str, Any]:
    began = time.process_time()
    steps, wall = run_solver(solver_directory["ASTRODF"](), problem, runs, n_jobs=1)
    ends = steps.sort_values(["mrep", "step"]).groupby("mrep")["solution"].last()
    return {
        "ends": [list(map(float, x)) for x in ends],
        "wall": float(np.mean(wall)),
        "cpu": (time.process_time() - began) / runs,
        "start": list(map(float, problem.factors["initial_solution"])),
        "budget": problem.factors["budget"],
        "bounds": [float(problem.lower_bounds[0]), float(problem.upper_bounds[0])],
    }


def simulate(problem: Any, point: list[float], paths: int) -> list[float]:
    solution = Solution(tuple(point), problem)
    streams = range(problem.model.n_rngs)
    solution.attach_rngs([MRG32k3a(s_ss_sss_index=[0, i, 0]) for i in streams])
    problem.simulate(solution, paths)
    losses = -problem.minmax[0] * np.asarray(solution.objectives)[:paths, 0]
    return [losses.mean(), losses.std(ddof=1) / paths**0.5]


def main() -> None:
    task, name, *arguments = sys.argv[1:]
    run = {"solve": solve, "simulate": simulate}[task]
    print(json.dumps(run(problem_directory[name](), *map(json.loads, arguments))))


if __name__ == "__main__":
    main()
